"""The checks that the simulator, the twin test and the chaos run share. They import none of swarmbid."""
