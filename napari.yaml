name: napari-fusion
display_name: Fusion
