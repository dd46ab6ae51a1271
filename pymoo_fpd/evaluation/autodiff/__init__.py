"""What ``tracing`` needs of autograd's internals. ``tape`` and ``relics`` can be imported without autograd."""
