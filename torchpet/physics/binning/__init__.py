"""Binning a list into oblique sinograms as it is read, so that its length costs nothing later.

``rings`` finds the scanner's structure, ``widths`` chooses how coarse the bins may be, and
``bins`` assigns every pair of crystals to one. ``histogram`` counts the events, ``sums`` adds up
the pairs' factors and randoms, ``centroids`` gives each bin its line, and ``scan`` joins them.
"""
