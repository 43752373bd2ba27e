"""How far a workbook's sheets reach, found from its bytes with a file for each kind of workbook.

The library that reads workbooks lays a sheet out as a full rectangle. One cell in the far corner makes that
billions of cells, and the library then ends the process. So it is given only what has been measured.
"""
