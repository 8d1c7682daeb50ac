"""How components learn their hyperparameters: ``update`` has the contract, and the rest use it."""
