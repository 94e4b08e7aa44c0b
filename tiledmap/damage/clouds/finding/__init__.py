"""Finding clouds, haze and shadow in a series, as the hidden states of a Markov field.

optics       whether a band is of a kind that shows cloud
scenery      which bands to look at, and the colours of the ground and of cloud
cells        each date as small cells: their colour and their texture
guesses      which cells are likely to be clear, before any prediction
prediction   what the other dates say that a cell's ground looks like
likelihood   how well clear ground, cloud and shadow each explain the cell
states       the states of one date, by minimum cuts; `outlines` spares sharp patches
wisps        small clouds and the rims of all, against the clear ground around them
shapes       the small filters and the cut that those use
field        the states and the predictions, settled in turns
"""
