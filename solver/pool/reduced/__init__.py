"""The method `reduced`: the configurations are projected on a few dozen functions of them."""
