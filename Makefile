# Written for GNU Make 3.81, which macOS ships: no grouped targets and no .ONESHELL.

PYTHON ?= python3
# Set here, so that only the command line overrides it, and no variable of the environment.
SCHEDULER :=
SCALE := full

OUT := build/$(SCALE)
FULL := $(filter full,$(SCALE))
BIN := .venv/bin
SETUP := .venv/installed
PUBLISHING := lib/replication/publishing
PUBLISH := $(BIN)/python -m replication.publishing

MAKEFLAGS += --no-print-directory
.SUFFIXES:
.DELETE_ON_ERROR:
.PHONY: help all quick automobile simulation paper pdf record test benchmark setup clean
.PHONY: notebooks verdict FORCE

help:
	@echo "make all         everything at the paper's scale, into build/full/; rewrites paper/"
	@echo "                 (SCHEDULER=tcp://... sends the simulations to a Dask cluster)"
	@echo "make quick       the same pipeline in minutes, into build/quick/; changes no tracked file"
	@echo "make test        lint, types and tests"
	@echo "make setup       only create .venv/ (PYTHON=... chooses the interpreter)"
	@echo "make automobile, make simulation, make paper: one stage of make all"
	@echo "make pdf         typeset paper/paper.tex as it stands, computing nothing"
	@echo "make record      copy the results of a finished full run to data/results/"
	@echo "make benchmark   time the estimators"
	@echo "make clean       remove build/, with its results and saved replications"

# ---- Declaring a notebook ------------------------------------------------------------------------
#
#   $(call notebook,NAME,STAGE,PREREQUISITES,OUTPUTS)
#
# runs analysis/NAME.py, and renders $(OUT)/NAME.html.
#   STAGE          automobile, simulation or paper
#   PREREQUISITES  the code and data it reads, from the root: $(LIBRARY) $(RAW) $(OUT)/automobile.csv
#   OUTPUTS        what it writes, from $(OUT): automobile.csv exhibits/estimates.tex
#                  A figure is named by its .pdf. Leave out checkpoints: a failure deletes OUTPUTS.
# $(if $(FULL),...) around a declaration or a prerequisite keeps it out of `make quick`.

LIBRARY := $(shell find lib/blpmle -name '*.py')
RAW := $(OUT)/raw.verified
DRAWING := $(addprefix $(PUBLISHING)/,exhibits.py formats.py tables.py assets/figure.mplstyle)

# One run makes many files. Its rule has one target, which is forced when any file is missing; the
# files follow that target with a recipe that does nothing but have Make read their times again.
if_missing = $(if $(filter-out $(wildcard $1),$1),FORCE)
with_png = $1 $(patsubst %.pdf,%.png,$(filter %.pdf,$1))
notebook = $(eval $(call rules,$(strip $1),$(strip $2),$3,$(addprefix $(OUT)/,$(call with_png,$4))))

define rules
$(if $(filter automobile simulation paper,$2),,$(error $1: there is no stage named "$2"))
REPORTS += $(OUT)/$1.html
OUTPUTS += $4
$2: $(OUT)/$1.html $4
$(OUT)/$1.ipynb: analysis/$1.py requirements.lock $3 $(call if_missing,$4) \
		$(if $(filter $(OUT)/exhibits/%,$4),$(DRAWING)) | $(SETUP)
	@$(PUBLISH).notebooks $$< $(OUT) $(SCALE) $$(OPTIONS_$1) --writes $4
$(if $4,$4: $(OUT)/$1.ipynb ; @:)
endef

REPORTS :=
OUTPUTS :=
OPTIONS_simulation_run = --parameter 'scheduler=$(SCHEDULER)'

# ---- Notebooks -----------------------------------------------------------------------------------

# What a replication's numbers depend on: SOURCES in lib/replication/simulation/checkpoints.py.
CORE := $(wildcard lib/blpmle/core/*.py) lib/blpmle/integration.py \
	$(addprefix lib/replication/,elasticities.py published.py seeds.py)
STUDY := $(CORE) $(addprefix lib/replication/simulation/,design.py estimate.py)

$(call notebook,simulation_run,simulation,$(STUDY) lib/replication/simulation/study.py, \
	simulation.csv simulation_fits.csv)
$(call notebook,simulation_likelihood,simulation,$(STUDY) \
	$(addprefix lib/replication/simulation/,decomposition.py summary.py),simulation_likelihood.csv)
$(call notebook,simulation_instruments,simulation,$(STUDY) \
	lib/replication/simulation/sensitivity.py,simulation_instruments.csv)
STATISTICS := $(addprefix lib/replication/simulation/,summary.py labels.py) \
	data/published/simulation.csv $(addprefix $(OUT)/simulation,.csv _fits.csv _likelihood.csv)
$(call notebook,simulation_exhibits,simulation,$(STATISTICS) $(OUT)/simulation_instruments.csv \
	$(addprefix lib/replication/simulation/,tables.py misses.py figures.py), \
	$(addprefix exhibits/,rmse.tex bias.tex mean_std_error.tex coverage.tex counts.tex misses.tex \
	instruments.tex estimates.pdf estimates_log_costs.pdf elasticity_bias.pdf likelihood_terms.pdf \
	simulation_exhibits.json))

cars = $(addprefix lib/replication/automobile/,$1)
CARS := $(CORE) $(wildcard lib/blpmle/inputs/*.py) $(RAW) data/published/automobile.csv \
	$(call cars,specification.py fits.py parts.py)
MAIN_FITS := $(OUT)/parts/automobile_main.json

$(call notebook,automobile_estimates,automobile,$(CARS) $(call cars,estimates.py optimal.py), \
	parts/automobile_main.json automobile_footnote.csv)
$(call notebook,automobile_results,automobile,$(call cars,parts.py) $(MAIN_FITS) \
	$(if $(FULL),$(OUT)/parts/automobile_optimal.json), \
	automobile.csv automobile_fits.csv automobile_products.csv)
$(call notebook,automobile_checks,automobile,$(CARS) $(MAIN_FITS) $(call cars,checks.py stored.py), \
	automobile_checks.csv)
CAR_EXHIBITS := $(wildcard lib/replication/automobile/exhibits/*.py)
$(call notebook,automobile_tables,automobile,$(CAR_EXHIBITS) $(RAW) data/published/automobile.csv \
	$(addprefix $(OUT)/automobile,.csv _fits.csv _products.csv _footnote.csv _checks.csv), \
	$(addprefix exhibits/,automobile.tex automobile_gmm.tex implications.tex elasticities.pdf \
	automobile_tables.json))

ifdef FULL
$(call notebook,automobile_optimal,automobile,$(CARS) $(call cars,optimal.py), \
	parts/automobile_optimal.json)
$(call notebook,automobile_optima,automobile,$(CARS) $(call cars,optima.py), \
	automobile_slips.csv automobile_optima.csv)
$(call notebook,automobile_profiles,automobile,$(CARS) $(MAIN_FITS) $(OUT)/automobile_optima.csv \
	$(call cars,estimates.py profiles.py stored.py),automobile_profiles.csv)
$(call notebook,automobile_draws,automobile,$(CARS) $(MAIN_FITS) $(call cars,draws.py stored.py), \
	automobile_draws.csv)
$(call notebook,automobile_diagnostics,automobile,$(CARS) $(MAIN_FITS) \
	$(call cars,diagnostics.py estimates.py),automobile_diagnostics.csv)
$(call notebook,automobile_shocks,automobile,$(CARS) $(call cars,estimates.py shocks.py), \
	automobile_shocks.csv)
$(call notebook,automobile_influence,automobile,$(LIBRARY) $(CARS) $(call cars,influence.py), \
	automobile_influence.csv)
$(call notebook,automobile_robustness,automobile,$(CAR_EXHIBITS) \
	$(patsubst %,$(OUT)/automobile_%.csv,slips optima profiles draws diagnostics shocks influence), \
	$(addprefix exhibits/,slips.tex optima.tex draws.tex diagnostics.tex shocks.tex profiles.pdf \
	influence.tex automobile_robustness.json))
endif

$(call notebook,ledger,paper,$(wildcard lib/replication/ledger/*.py) $(STATISTICS) $(RAW) \
	data/published/automobile.csv $(addprefix $(OUT)/automobile,.csv _footnote.csv), \
	ledger.csv $(addprefix exhibits/,ledger.tex ledger_totals.tex claims.tex ledger.json))

$(call notebook,tutorial,automobile,$(LIBRARY) $(RAW),)

# ---- Reports and the paper -----------------------------------------------------------------------

PAGE := $(addprefix $(PUBLISHING)/,pandoc.py assets/page.html assets/page.css)
EXHIBITS := $(filter $(OUT)/exhibits/%,$(OUTPUTS))
RESULTS := $(filter %.csv,$(filter-out $(EXHIBITS),$(OUTPUTS)))
TEX := $(shell command -v latexmk || command -v tectonic)
PAPER := $(if $(FULL),paper,$(OUT)/paper)
FIGURES := $(addprefix $(PAPER)/figures/,$(notdir $(filter %.pdf %.png,$(EXHIBITS))))
PAPER_FILES := $(PAPER)/paper.tex $(FIGURES) $(if $(TEX),$(OUT)/paper.pdf $(PAPER)/paper.pdf)
PAPER_CODE := $(addprefix $(PUBLISHING)/,paper.py insertion.py paper_html.py pdf.py assets/paper.lua)

$(RAW): data/raw/SHA256SUMS $(wildcard data/raw/*.csv) | $(SETUP)
	@$(PUBLISH).checksums $<
	@mkdir -p $(@D) && touch $@

$(REPORTS): %.html: %.ipynb $(PUBLISHING)/reports.py $(PAGE)
	@$(PUBLISH).reports $< $@

$(OUT)/paper.html: paper/paper.tex paper/references.bib $(EXHIBITS) $(PAPER_CODE) $(PAGE) \
		$(call if_missing,$(PAPER_FILES)) | $(SETUP)
	@$(PUBLISH).paper paper $(OUT) $(SCALE) $(EXHIBITS)

$(OUT)/index.html: $(RAW) $(REPORTS) $(OUTPUTS) $(OUT)/paper.html lib/replication/seeds.py \
		$(PUBLISHING)/index.py $(PAGE)
	@$(PUBLISH).index $(OUT) $(SCALE) $(REPORTS)

# ---- Targets -------------------------------------------------------------------------------------

all: verdict

# The last word of a run: the ledger's totals, agreement with the record, and the exit status.
verdict: $(OUT)/index.html
	@$(BIN)/python -m replication.verdict $(OUT)

quick: | $(SETUP)
	@$(MAKE) all SCALE=quick

automobile simulation: | $(SETUP)

paper: $(OUT)/paper.html

notebooks: $(REPORTS) $(OUTPUTS)

pdf: | $(SETUP)
	@$(PUBLISH).pdf paper build/pdf

record:
	@test -n "$(and $(FULL),$(RESULTS))" && $(MAKE) --question notebooks || \
		{ echo "Nothing recorded: build/full/ is unfinished or out of date. Run make all." >&2; exit 1; }
	mkdir -p data/results
	cp $(RESULTS) data/results/

test: | $(SETUP)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

benchmark: | $(SETUP)
	$(BIN)/python benchmarks/run.py

setup: $(SETUP)

# PYTHON is a path, which may hold spaces, or a command with arguments.
INTERPRETER = $(if $(shell test -f "$(PYTHON)" && echo path),"$(PYTHON)",$(PYTHON))
identity = $(shell $1 -c 'import sys; print(sys.version.split()[0], "in", sys.base_prefix)' 2>&1)
ifneq ($(and $(filter-out file,$(origin PYTHON)),$(wildcard $(BIN)/pip), \
	$(filter-out help clean,$(MAKECMDGOALS))),)
ifneq ($(call identity,$(INTERPRETER)),$(call identity,$(BIN)/python))
$(error .venv/ was made with Python $(call identity,$(BIN)/python), and PYTHON=$(PYTHON) is \
	$(call identity,$(INTERPRETER)). Remove .venv/ to set up anew, or leave PYTHON unset)
endif
endif

$(SETUP): requirements.lock
	@test -x $(BIN)/pip || \
		$(INTERPRETER) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15))' || \
		{ echo "Python 3.11 to 3.14 is needed, and $(PYTHON) is: $$($(INTERPRETER) -V 2>&1)." \
		"Name another, as in: make setup PYTHON=python3.11" >&2; exit 1; }
	test -x $(BIN)/pip || $(INTERPRETER) -m venv .venv
	$(BIN)/python -m pip install --disable-pip-version-check --requirement requirements.lock
	$(BIN)/python -m pip install --disable-pip-version-check --no-deps --editable .
	@touch $@

clean:
	@echo "Removing build/: results, reports and saved replications. .venv/, data/ and paper/ stay."
	rm -rf build
