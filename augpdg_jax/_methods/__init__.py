"""One file a method. Nothing here knows of the loop, batches or devices."""
