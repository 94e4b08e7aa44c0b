"""Pictures of what a run did.

colouring    from values to colours that suit them
views        small copies of the rasters before and after, gathered by the workers
sheet        panels side by side in a PNG
page         one HTML file; `plots` draws its pixels through time
drawing      the picture of one run, and `batches` that of many
"""
