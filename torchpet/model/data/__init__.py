"""The data term: a binned and a list-mode likelihood behind one protocol."""
