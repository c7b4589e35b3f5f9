{}  # The built-in network, which the solver sizes unless you give +network.width=32 or the like.
