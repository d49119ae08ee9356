# Short forms of `python tasks.py TASK`, which holds the commands.
PYTHON ?= python3
TASKS := run test test-all coverage format lint docs benchmarks replication notebooks
STAMPS := .venv/base .venv/test .venv/dev .venv/benchmarks

.PHONY: $(TASKS) $(STAMPS)

$(TASKS):
	@$(PYTHON) tasks.py $@

$(STAMPS):
	@$(PYTHON) tasks.py install-$(@F)
