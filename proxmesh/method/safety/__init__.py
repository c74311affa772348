"""Plans that meet the coupled inequalities however a solve ends: the setting `safe`."""
