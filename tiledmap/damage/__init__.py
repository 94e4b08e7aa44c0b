"""The kinds of damage: how to make, weigh, measure and undo each. They work on arrays alone.

`registry` lists the kinds, `base` says what a kind must do, and `diagnosis` picks among them.
`measuring`, `outliers` and `denoising` hold what several kinds use.
"""
