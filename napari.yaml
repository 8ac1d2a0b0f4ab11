name: napari-fusion
display_name: napari-fusion
categories: [Image Processing, IO, Visualization]
contributions:
  commands:
    - id: napari-fusion.widget
      title: Fusion
      python_name: napari_fusion.viewer.widget:FusionWidget
    - id: napari-fusion.fuse_selected
      title: Fuse the selected layers
      python_name: napari_fusion.viewer.commands:fuse_selected
    - id: napari-fusion.compare
      title: Compare fusion methods
      python_name: napari_fusion.viewer.commands:compare
    - id: napari-fusion.inspect
      title: Inspect a fusion
      python_name: napari_fusion.viewer.commands:inspect
    - id: napari-fusion.retouch
      title: Retouch a fusion
      python_name: napari_fusion.viewer.commands:retouch
    - id: napari-fusion.read
      title: Open a stack, a folder of frames or a scan
      python_name: napari_fusion.viewer.hooks:get_reader
    - id: napari-fusion.write_image
      title: Save an image with its calibration
      python_name: napari_fusion.viewer.hooks:write_one
    - id: napari-fusion.write_channels
      title: Save layers as the channels of one image
      python_name: napari_fusion.viewer.hooks:write
    - id: napari-fusion.sample_focus_stack
      title: Focus stack
      python_name: napari_fusion.viewer.hooks:focus_stack
    - id: napari-fusion.sample_huge_focus_stack
      title: Huge focus stack (lazy)
      python_name: napari_fusion.viewer.hooks:huge_focus_stack
    - id: napari-fusion.sample_mosaic
      title: Mosaic of focus stacks
      python_name: napari_fusion.viewer.hooks:mosaic
    - id: napari-fusion.sample_exposure_bracket
      title: Exposure bracket
      python_name: napari_fusion.viewer.hooks:exposure_bracket
    - id: napari-fusion.sample_visible_infrared
      title: Visible + infrared
      python_name: napari_fusion.viewer.hooks:visible_infrared
    - id: napari-fusion.sample_compositing
      title: Compositing
      python_name: napari_fusion.viewer.hooks:compositing
    - id: napari-fusion.sample_head_phantom
      title: CT + MRI head phantom
      python_name: napari_fusion.viewer.hooks:head_phantom

  widgets:
    - command: napari-fusion.widget
      display_name: Fusion

  menus:
    napari/layers/project:
      - command: napari-fusion.fuse_selected
    napari/layers/measure:
      - command: napari-fusion.compare
    napari/layers/visualize:
      - command: napari-fusion.inspect
    napari/layers/annotate:
      - command: napari-fusion.retouch

  readers:
    - command: napari-fusion.read
      accepts_directories: true
      filename_patterns: [
        "*.tif", "*.tiff", "*.btf", "*.tf2", "*.tf8", "*.lsm", "*.stk", "*.svs", "*.qptiff",
        "*.png", "*.jpg", "*.jpeg", "*.jpe", "*.jfif", "*.bmp", "*.webp", "*.czi", "*.nd2", "*.lif",
        "*.zarr", "*.ims", "*.dv", "*.r3d", "*.mrc", "*.mrcs", "*.rec", "*.oib", "*.oif",
        "*.arw", "*.cr2", "*.cr3", "*.dng", "*.nef", "*.orf", "*.pef", "*.raf", "*.rw2", "*.srw",
        "*.vsi", "*.oir", "*.zvi", "*.sldy",
        "*.nii", "*.nii.gz", "*.hdr", "*.img", "*.nrrd", "*.nhdr", "*.mha", "*.mhd",
        "*.dcm", "*.dicom", "*.ima"
      ]

  writers:
    - command: napari-fusion.write_image
      display_name: Calibrated image
      layer_types: [image]
      filename_extensions: [
        ".ome.tif", ".ome.tiff", ".ome.zarr", ".zarr", ".tif", ".tiff", ".png", ".jpg", ".jpeg",
        ".nii", ".nii.gz", ".nrrd", ".dcm", ".dicom"
      ]
    - command: napari-fusion.write_channels
      display_name: Calibrated channels
      layer_types: ["image{2,64}"]
      filename_extensions: [".ome.tif", ".ome.tiff", ".ome.zarr", ".zarr", ".tif", ".tiff"]

  sample_data:
    - command: napari-fusion.sample_focus_stack
      key: focus-stack
      display_name: Focus stack
    - command: napari-fusion.sample_huge_focus_stack
      key: huge-focus-stack
      display_name: Huge focus stack (lazy)
    - command: napari-fusion.sample_mosaic
      key: mosaic
      display_name: Mosaic of focus stacks
    - command: napari-fusion.sample_exposure_bracket
      key: exposure-bracket
      display_name: Exposure bracket
    - command: napari-fusion.sample_visible_infrared
      key: visible-infrared
      display_name: Visible + infrared
    - command: napari-fusion.sample_compositing
      key: compositing
      display_name: Compositing
    - command: napari-fusion.sample_head_phantom
      key: head-phantom
      display_name: CT + MRI head phantom
