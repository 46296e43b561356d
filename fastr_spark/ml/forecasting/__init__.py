"""A forecast of many series: by the filters, or by a formula on the workers."""
