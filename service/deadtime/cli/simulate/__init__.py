"""`deadtime simulate`: what a loop will do on a plant, before anything is connected."""
