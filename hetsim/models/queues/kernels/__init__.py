"""The uniformized kernels of plain servers, which have one core and jobs of one type that never abandon."""
