"""The paper of T. Chaumont-Frelet and M. Vohralík: the operator J, its constants, its bounds."""
