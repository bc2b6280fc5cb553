"""A live PyTorch module: run it, record what it computes, and turn that into layers."""
