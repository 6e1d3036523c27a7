// Takes the place of the theme's script of 1.5 MB, which every page would load. The theme's web font has the same icons.
