"""Learning from ordinary operation: record a move, refit the model, and judge the result.

An `Episode` is the record of one set-point change or manual move. A `Study` is the job that fits
it, and a `Lesson` is the result. The loop never moves the MV in order to learn. It keeps the form
of its model, and fits the gain, the longest lag and the dead time.

A load that comes together with a manual move cannot be told from a change of gain. The fit knows
only stable and integrating forms, so a process that a test found unstable is not learnt.
"""
