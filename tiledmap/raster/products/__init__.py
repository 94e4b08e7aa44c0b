"""Satellite products as they are downloaded, each read as one raster of named, scaled bands.

granule    what a vendor's module makes of a product's files: its bands, their scales, its time
files      the files in folders and archives
sentinel2, landsat, hls, opera
           all that is known of each vendor's names and numbers
stac       items of a catalogue, which name their files
loose      files, or the bands of one stack, whose names give a band and a date
finding    which of these some inputs hold
choosing   which bands are wanted
opening    each band's file, described as its vendor has it
offsets    whether Sentinel-2's offset is in the pixels
joining    granules into dates, on one grid and one scale
joined     the source that reads such a date
"""
