"""`deadtime simulate`: what a loop will do on a process, before anything is connected."""
