"""What differs between images and audio: decoding, augmentation and backbones."""
