PYTHON ?= python3
BIN := .venv/bin
PEERS := .venv-peers/bin
PYTEST := $(BIN)/pytest -q -n 2 --dist loadfile
FOLDS ?= 20
# The figures are for the vector instructions that most laptops have.
AVX2 := ATEN_CPU_CAPABILITY=avx2 ONEDNN_MAX_CPU_ISA=AVX2 MKL_ENABLE_INSTRUCTIONS=AVX2
DEVICE ?= cuda
FLOOR_EXTRAS := hub,mlflow,optuna,slurm,tensorboard,wfdb
TEST_TOOLS := eeglabio hypothesis nbclient onnxruntime playwright pybv pytest pytest-xdist
SUPPORTED := import sys; (3, 11) <= sys.version_info[:2] <= (3, 13) or sys.exit( \
	"hypnotorch needs Python 3.11 to 3.13. Name one: make PYTHON=python3.13")

.PHONY: install demo test test-slow test-gpu test-floors lint docs peers bench reproduce

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c '$(SUPPORTED)'
	$(PYTHON) -m venv .venv
	@echo "Installing into .venv; the first time takes a few minutes."
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/.dev: .venv/.installed
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@

demo: install
	rm -rf logs/demo
	$(BIN)/hypnotorch train experiment=demo hydra.run.dir=logs/demo/run
	$(BIN)/hypnotorch score data/simulated/*-seed0-4h/sleep-cassette/SC4031E0-PSG.edf \
		--hypnogram data/simulated/*-seed0-4h/sleep-cassette/SC4031EC-Hypnogram.edf \
		--model logs/demo/run/model --out logs/demo/scored

test: .venv/.dev
	$(PYTEST) -m 'not slow'

test-slow: .venv/.dev
	$(PYTEST) -m slow --dist load

test-gpu: .venv/.dev
	@$(BIN)/python -c 'import sys, torch; torch.$(DEVICE).is_available() or sys.exit( \
		"PyTorch finds no $(DEVICE) GPU. On a Mac, run: make test-gpu DEVICE=mps")'
	HYPNOTORCH_TEST_DEVICE=$(DEVICE) $(BIN)/pytest -q tests/gpu

# The quick tests, with each dependency at the lowest version that pyproject.toml allows.
test-floors:
	$(PYTHON) -m venv --clear .venv-floors
	$(PYTHON) .ci/floors.py $(PINS) > .venv-floors/floors.txt
	.venv-floors/bin/pip install --quiet -c .venv-floors/floors.txt -e '.[$(FLOOR_EXTRAS)]' $(TEST_TOOLS)
	.venv-floors/bin/pytest -q -n 2 --dist loadfile -m 'not slow'

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	npx --yes @biomejs/biome@2.6.11 check --error-on-warnings

docs: install
	$(BIN)/python docs/make_reference.py

# torchaudio's libraries need CUDA, and beside a CPU build of torch they stop braindecode's import.
.venv-peers/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv-peers
	$(PEERS)/pip install --quiet -c constraints.txt -e . braindecode==1.8.1 yasa==0.8.1
	$(PEERS)/python -c 'import torchaudio' 2>/dev/null || rm -f .venv-peers/lib/*/site-packages/torchaudio/lib/*.so
	touch $@

peers: .venv-peers/.installed
	$(PEERS)/python -W ignore benchmarks/parity.py

bench: .venv-peers/.installed .venv/.dev
	$(AVX2) $(PEERS)/python benchmarks/speed.py
	$(AVX2) $(PEERS)/python benchmarks/scale.py
	$(AVX2) $(BIN)/python benchmarks/steps.py
	$(AVX2) $(BIN)/python benchmarks/review.py

reproduce: install
	HYPNOTORCH=$(BIN)/hypnotorch benchmarks/reproduce.sh $(FOLDS) $(ARGS)
