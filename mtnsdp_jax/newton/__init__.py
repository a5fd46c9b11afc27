"""The scaled Newton system. Nothing here knows of PyTrees or of methods."""
