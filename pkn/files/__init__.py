"""Result files, checkpoints, exports, and the text handling that all readers share."""
