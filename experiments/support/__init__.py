"""What the scripts share: running, tuning and plotting. Nothing here is run by itself."""
