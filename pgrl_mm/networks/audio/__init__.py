"""Audio backbones."""
