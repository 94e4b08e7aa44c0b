site_name: tiledmap
site_dir: build/site
theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
extra_css: [site.css]
hooks: [scripts/site_hooks.py]
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - Home: index.md
  - Start: [recipes.md, choosing.md]
  - Series: [products.md, series.md, clouds.md, periods.md]
  - Single scenes: [sar.md, stripes.md, classes.md]
  - Results: [uncertainty.md, formats.md, zarr.md]
  - At scale: [tiling.md, batches.md, clusters.md]
  - How it works: [methods.md, recognition.md, papers.md, benchmarks.md]
  - Look up: [reference.md, upgrading.md]
