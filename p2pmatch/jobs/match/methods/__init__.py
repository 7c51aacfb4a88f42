"""The other methods of D-SPACE, as options of `match`. Loaded only when one is asked for."""
