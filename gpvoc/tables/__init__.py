"""Reading tables of designs and outcomes, as people save them.

`table.read_table` is the one reader. It takes these steps, each in a module of its own:

1. `files` and `workbook` turn a file into rows of `cells`.
2. `header` finds the row that names the columns, and `tabs` joins the tabs of a workbook.
3. `rows` passes over units, totals and footnotes. What is left is a `grid.Grid`.
4. `choosing` finds the settings, which the user names or else `roles` tells from the cells.
5. `settings`, `options` and `outcomes` turn the cells into values, which make a `record.Table`.

Where a step cannot tell what is meant, it raises a `questions.Question`. `levels` finds round
values to propose, and `sheet` writes proposals in the form that the file has.

Nothing here imports torch, so a file's faults are reported at once.
"""
