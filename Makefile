# Written for GNU Make 3.81, which macOS ships: no grouped targets and no .ONESHELL.

PYTHON ?= python3
# Set here, so that only the command line overrides it, and no variable of the environment.
SCHEDULER :=
TORCH_INDEX :=
SCALE := full
CG_INSTRUMENTS := data/optional/blp_product_data_opt.parquet

OUT := build/$(SCALE)
FULL := $(filter full record,$(SCALE))
FROM_RECORD := $(filter record,$(SCALE))
BIN := .venv/bin
SETUP := .venv/installed
OLDEST := .venv-oldest
PUBLISHING := lib/replication/publishing
PUBLISH := $(BIN)/python -m replication.publishing

MAKEFLAGS += --no-print-directory
.SUFFIXES:
.DELETE_ON_ERROR:
.PHONY: help all quick reports automobile simulation paper pdf record test benchmark setup clean
.PHONY: docs test-oldest lint check-paper notebooks verdict FORCE
.PHONY: $(addprefix stage-,automobile simulation paper)

help:
	@echo "make all         everything at the paper's scale, into build/full/; rewrites paper/"
	@echo "                 (SCHEDULER=tcp://... sends the simulations to a Dask cluster;"
	@echo "                 CG_INSTRUMENTS=... names the optional input of data/README.md)"
	@echo "make quick       the same pipeline in minutes, into build/quick/; changes no tracked file"
	@echo "make reports     render the recorded results into build/record/, estimating nothing"
	@echo "make test        lint, types and tests"
	@echo "make lint        only lint, types and the order of imports"
	@echo "make test-oldest the library's tests with each dependency at its lower bound, in $(OLDEST)/"
	@echo "make setup       only create .venv/ (PYTHON=... chooses the interpreter; TORCH_INDEX=..."
	@echo "                 takes torch from PyTorch's CPU index, saving 3 GB on Linux: see README.md)"
	@echo "make automobile, make simulation, make paper: one stage of make all"
	@echo "make pdf         typeset paper/paper.tex as it stands, computing nothing"
	@echo "make record      copy a finished full run's results and manifest to data/results/"
	@echo "make check-paper check that paper/paper.tex has the numbers of data/results/"
	@echo "make docs        build the manual into build/docs/"
	@echo "make benchmark   time the estimators"
	@echo "make clean       remove build/, with its results and saved replications"

# ---- Declaring a notebook ------------------------------------------------------------------------
#
#   $(call notebook,NAME,STAGE,INPUTS,OUTPUTS)
#
# runs analysis/NAME.py, and renders $(OUT)/NAME.html. The front page lists them in this order.
#   STAGE    automobile, simulation or paper
#   INPUTS   the data it reads, from the root: $(RAW) $(OUT)/automobile.csv. The code that it
#            depends on is found from its imports.
#   OUTPUTS  what it writes, from $(OUT): automobile.csv exhibits/estimates.tex
#            A figure is named by its .pdf. Leave out checkpoints: a failure deletes OUTPUTS.
# $(if $(FULL),...) around a declaration or an input keeps it out of `make quick`.
# A notebook with exhibits among its outputs estimates nothing. `make reports` runs only those.

FRONT := lib/replication/front/index.py
IMPORTS := $(if $(wildcard $(BIN)/python), \
	$(shell $(BIN)/python lib/replication/imports.py $(wildcard analysis/*.py) $(FRONT)))
RAW := $(OUT)/raw.verified

# One run makes many files. Its rule has one target, which is forced when any file is missing; the
# files follow that target with a recipe that does nothing but have Make read their times again.
if_missing = $(if $(filter-out $(wildcard $1),$1),FORCE)
with_png = $1 $(patsubst %.pdf,%.png,$(filter %.pdf,$1))
draws = $(filter exhibits/%,$1)
notebook = $(eval $(call $(if $(and $(FROM_RECORD),$(if $(call draws,$4),,x)),copies,rules),$\
	$(strip $1),$(strip $2),$3,$(addprefix $(OUT)/,$(call with_png,$4))))

define rules
$(if $(filter automobile simulation paper,$2),,$(error $1: there is no stage named "$2"))
REPORTS += $(OUT)/$1.html
OUTPUTS += $4
stage-$2: $(OUT)/$1.html $4
$(OUT)/$1.ipynb: analysis/$1.py requirements.lock $3 $(call if_missing,$4) \
		$(patsubst $1:%,%,$(filter $1:%,$(IMPORTS))) \
		$(if $(filter $(OUT)/exhibits/%,$4),$(PUBLISHING)/assets/figure.mplstyle) | $(SETUP)
	@$(PUBLISH).notebooks $$< $(OUT) $(SCALE) $$(OPTIONS_$1) --writes $4
$(if $4,$4: $(OUT)/$1.ipynb ; @:)
endef

define copies
OUTPUTS += $4
$(if $4,$4: $(OUT)/%: data/results/% ; @mkdir -p $(OUT) && cp $$< $$@)
endef

REPORTS :=
OUTPUTS :=
OPTIONS_simulation_run = --parameter 'scheduler=$(SCHEDULER)'
OPTIONS_automobile_optimal = --parameter "instruments=$(CG_INSTRUMENTS)"

# The optional input is a prerequisite through a stamp, so that supplying it reruns its notebook
# however old the file is. Leaving it out afterwards keeps what was computed from it.
SUPPLIED := $(if $(shell test -f "$(CG_INSTRUMENTS)" && echo yes),$(OUT)/instruments.supplied)
ifeq ($(origin CG_INSTRUMENTS)$(SUPPLIED),command line)
$(if $(CG_INSTRUMENTS),$(error CG_INSTRUMENTS names $(CG_INSTRUMENTS), which is not a file))
endif

# ---- Notebooks -----------------------------------------------------------------------------------

results = $(patsubst %,$(OUT)/%.csv,$1)
exhibits = $(addprefix exhibits/,$1)
CARS := $(RAW) data/published/automobile.csv
PRINTED := data/published/simulation.csv
STUDY := $(call results,simulation simulation_fits simulation_likelihood)
ESTIMATES := $(call results,automobile automobile_fits automobile_footnote automobile_checks)
ESTIMATES += $(if $(FULL),$(call results,automobile_optimal))

$(call notebook,ledger,paper,$(CARS) $(PRINTED) $(STUDY) $(ESTIMATES), \
	ledger.csv $(call exhibits,ledger_totals.tex claims.tex ledger.json))
$(call notebook,automobile_tables,automobile,$(CARS) $(ESTIMATES) $(OUT)/automobile_products.csv, \
	$(call exhibits,automobile.tex automobile_gmm.tex elasticities.pdf automobile_tables.json))
$(call notebook,simulation_exhibits,simulation,$(PRINTED) $(STUDY), \
	$(call exhibits,alpha.tex rmse.tex bias.tex mean_std_error.tex coverage.tex \
	estimates.pdf elasticity_errors.pdf likelihood_terms.pdf simulation_exhibits.json))
ifdef FULL
$(call notebook,automobile_noise,automobile,$(CARS) $(ESTIMATES) \
	$(call results,automobile_products automobile_draws automobile_powers automobile_bounds), \
	$(call exhibits,draws.tex draws.pdf automobile_noise.json))
$(call notebook,automobile_robustness,automobile,$(CARS) $(call results,automobile \
	$(addprefix automobile_,slips optima profiles diagnostics influence)), \
	$(call exhibits,slips.tex automobile_robustness.json))
$(call notebook,panel_exhibits,simulation,$(call results,panel_simulation \
	panel_departures panel_control panel_automobiles automobile_assumptions), \
	$(call exhibits,assumptions.tex panel_study.tex panel_departures.tex panel_automobiles.tex panel_exhibits.json))
endif

$(call notebook,automobile_estimates,automobile,$(CARS), \
	automobile.csv automobile_fits.csv automobile_products.csv automobile_footnote.csv \
	automobile_bounds.csv)
$(call notebook,automobile_checks,automobile,$(CARS) $(OUT)/automobile.csv,automobile_checks.csv)
ifdef FULL
$(call notebook,automobile_optimal,automobile,$(CARS) $(SUPPLIED),automobile_optimal.csv)
$(call notebook,automobile_optima,automobile,$(CARS),automobile_slips.csv automobile_optima.csv)
$(call notebook,automobile_profiles,automobile,$(CARS) $(call results,automobile automobile_optima), \
	automobile_profiles.csv)
$(call notebook,automobile_draws,automobile,$(CARS),automobile_draws.csv automobile_powers.csv)
$(call notebook,automobile_assumptions,automobile,$(CARS),automobile_assumptions.csv)
$(call notebook,automobile_influence,automobile,$(CARS),automobile_influence.csv)
$(call notebook,automobile_diagnostics,automobile,$(CARS) $(OUT)/automobile_products.csv, \
	automobile_diagnostics.csv)
endif
$(call notebook,simulation_run,simulation,,simulation.csv simulation_fits.csv)
$(call notebook,simulation_likelihood,simulation,,simulation_likelihood.csv)
ifdef FULL
$(call notebook,panel_simulation,simulation,,panel_simulation.csv)
$(call notebook,panel_departures,simulation,,panel_departures.csv panel_control.csv)
$(call notebook,panel_automobiles,automobile,$(RAW),panel_automobiles.csv)
endif
$(call notebook,cereal,automobile,,cereal.csv)
ifdef FULL
$(call notebook,minivans,automobile,,minivans.csv)
endif

# The order in which notebooks start. Those that use one core go first, longest first. The studies,
# which use every core, then fill whatever is idle, so that no long notebook is left to run alone.
ORDER := automobile_assumptions automobile_estimates automobile_draws panel_automobiles minivans \
	automobile_optima automobile_optimal simulation_likelihood automobile_influence \
	cereal automobile_profiles automobile_checks automobile_diagnostics \
	panel_departures panel_simulation simulation_run

# ---- Reports and the paper -----------------------------------------------------------------------

PAGE := $(addprefix $(PUBLISHING)/,pandoc.py assets/page.html assets/page.css assets/page.js)
RECORDED := $(wildcard data/results/*.csv data/results/manifest.json)
MANIFEST := $(if $(FROM_RECORD),,$(OUT)/manifest.json)
EXHIBITS := $(filter $(OUT)/exhibits/%,$(OUTPUTS))
RESULTS := $(filter %.csv,$(filter-out $(EXHIBITS),$(OUTPUTS)))
TEX := $(shell command -v latexmk || command -v tectonic)
PAPER := $(if $(filter full,$(SCALE)),paper,$(OUT)/paper)
FIGURES := $(addprefix $(PAPER)/figures/,$(notdir $(filter %.pdf %.png,$(EXHIBITS))))
NUMBERS := $(OUT)/paper_numbers.csv
PAPER_FILES := $(PAPER)/paper.tex $(FIGURES) $(NUMBERS) $(if $(TEX),$(OUT)/paper.pdf $(PAPER)/paper.pdf)
PAPER_CODE := $(addprefix $(PUBLISHING)/,paper.py insertion.py paper_html.py pdf.py printed.py \
	assets/paper.lua)

$(RAW): data/raw/SHA256SUMS $(wildcard data/raw/*.csv) | $(SETUP)
	@$(PUBLISH).checksums $<
	@mkdir -p $(@D) && touch $@

$(OUT)/instruments.supplied:
	@mkdir -p $(@D) && touch $@

$(REPORTS): %.html: %.ipynb $(PUBLISHING)/reports.py $(PAGE)
	@$(PUBLISH).reports $< $@

$(OUT)/paper.html: paper/paper.tex paper/references.bib $(EXHIBITS) $(PAPER_CODE) $(PAGE) \
		$(call if_missing,$(PAPER_FILES)) | $(SETUP)
	@$(PUBLISH).paper paper $(OUT) $(SCALE) $(EXHIBITS)

$(OUT)/manifest.json: $(REPORTS:.html=.ipynb)
	@$(BIN)/python -m replication.manifest $(OUT) $^

$(OUT)/index.html: $(RAW) $(REPORTS) $(OUTPUTS) $(OUT)/paper.html $(MANIFEST) $(PAGE) \
		$(patsubst index:%,%,$(filter index:%,$(IMPORTS))) $(FRONT) $(RECORDED)
	@$(BIN)/python -m replication.front.index $(OUT) $(SCALE) $(REPORTS)

# ---- Targets -------------------------------------------------------------------------------------

# The one-letter options that Make was given. They are read from MFLAGS, because MAKEFLAGS also holds
# the command line's variables. Long options are left out, and so are -I and -O, which carry text.
OPTION_LETTERS = $(filter-out --% -I% -O%,$(filter -%,$(subst \ ,_,$(MFLAGS))))

# Before version 4.2, Make leaves -j1 out of its flags, so look for it in Make's own command line.
ifneq ($(filter 3.% 4.0 4.1,$(MAKE_VERSION)),)
COMMAND_LINE := $(shell ps -ww -o args= -p $$PPID 2>/dev/null; echo "$$MAKEFLAGS")
ONE_JOB := $(if $(filter -%j1 --jobs=1,$(subst j 1,j1,$(subst --jobs 1,-j1,$(COMMAND_LINE)))),-j1)
else
ONE_JOB :=
endif

# Notebooks run side by side, one to a core, unless -j says otherwise. Each may need over 1 GB.
# nproc would report OpenMP's variables, if they are set, in place of the number of cores.
CORES := $(shell unset OMP_NUM_THREADS OMP_THREAD_LIMIT; \
	nproc 2>/dev/null || getconf _NPROCESSORS_ONLN 2>/dev/null || echo 1)
DEFAULT_JOBS := -j$(or $(filter 1 2 3,$(CORES)),4)
JOBS = $(if $(findstring j,$(OPTION_LETTERS)),,$(or $(ONE_JOB),$(DEFAULT_JOBS)))

# A dry run or a question stays in this Make, since another would not hear of --what-if.
ASKING := $(findstring n,$(OPTION_LETTERS))$(findstring q,$(OPTION_LETTERS))

# The stamps come first, since Make would pass over a notebook that waits for one, and lose ORDER.
all: $(if $(ASKING),verdict,$(RAW) $(SUPPLIED)) | $(SETUP)
	$(if $(ASKING),,@$(MAKE) $(JOBS) verdict)

# The last word of a run: the ledger's totals, agreement with the record, and the exit status.
verdict: $(filter $(REPORTS:.html=.ipynb),$(ORDER:%=$(OUT)/%.ipynb)) $(OUT)/index.html
	@$(BIN)/python -m replication.verdict $(OUT)

quick: | $(SETUP)
	@$(MAKE) $(JOBS) all SCALE=quick

reports: | $(SETUP)
	@$(MAKE) $(JOBS) all SCALE=record

automobile simulation paper: %: $(if $(ASKING),stage-%) | $(SETUP)
	$(if $(ASKING),,@$(MAKE) $(JOBS) stage-$@)

stage-paper: $(OUT)/paper.html

notebooks: $(REPORTS) $(OUTPUTS)

pdf: | $(SETUP)
	@$(PUBLISH).pdf paper build/pdf

record:
	@test -n "$(and $(filter full,$(SCALE)),$(RESULTS))" && $(MAKE) --question notebooks stage-paper || \
		{ echo "Nothing recorded: build/full/ is unfinished or out of date. Run make all." >&2; exit 1; }
	@$(MAKE) --silent $(MANIFEST)
	mkdir -p data/results && rm -f data/results/*.csv
	cp $(RESULTS) $(NUMBERS) $(MANIFEST) data/results/

# This is no part of `make test`, since `make all` rightly puts a run's own numbers in paper/.
check-paper: | $(SETUP)
	@$(MAKE) paper SCALE=record
	@diff paper/paper.tex build/record/paper/paper.tex || \
		{ echo "paper/paper.tex (<) differs from what the record gives (>). Run make record to" \
		"keep the numbers of your own run, or restore paper/." >&2; exit 1; }
	@diff data/results/paper_numbers.csv build/record/paper_numbers.csv
	@echo "paper/paper.tex has the tables and numbers of the record."

threads = OMP_NUM_THREADS=$1 MKL_NUM_THREADS=$1 OPENBLAS_NUM_THREADS=$1

# Ruff reads .gitignore only inside a git repository, and a source archive is none.
UNLINTED := --config 'extend-exclude = ["build", "$(OLDEST)", "*.ipynb"]'

lint: | $(SETUP)
	$(BIN)/ruff check $(UNLINTED) .
	$(BIN)/ruff format --check $(UNLINTED) .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

# The core runs twice, since linear algebra takes other routes on more than one thread.
test: lint
	$(call threads,1) $(BIN)/python -m pytest -n 2
	$(call threads,2) $(BIN)/python -m pytest tests/blpmle/core

test-oldest: $(OLDEST)/installed
	$(call threads,1) PYTHONPATH="$(CURDIR)/lib" $(OLDEST)/bin/python -m pytest tests/blpmle

# A warning, such as one of a broken link, fails the build.
docs: | $(SETUP)
	$(call threads,1) $(BIN)/python -m sphinx -q -W --keep-going -b html docs build/docs
	@echo "Open build/docs/index.html"

benchmark: | $(SETUP)
	$(BIN)/python benchmarks/run.py

setup: $(SETUP)

# PYTHON is a path, which may hold spaces, or a command with arguments.
INTERPRETER = $(if $(shell test -f "$(PYTHON)" && echo path),"$(PYTHON)",$(PYTHON))
identity = $(shell $1 -c 'import sys; print(sys.version.split()[0], "in", sys.base_prefix)' 2>&1)
ifneq ($(and $(filter-out file,$(origin PYTHON)),$(wildcard $(BIN)/pip), \
	$(filter-out help clean test-oldest,$(MAKECMDGOALS))),)
ifneq ($(call identity,$(INTERPRETER)),$(call identity,$(BIN)/python))
$(error .venv/ was made with Python $(call identity,$(BIN)/python), and PYTHON=$(PYTHON) is \
	$(call identity,$(INTERPRETER)). Remove .venv/ to set up anew, or leave PYTHON unset)
endif
endif

# $(call install_torch,ENVIRONMENT,REQUIREMENTS) installs the pinned torch from TORCH_INDEX, if that
# is given. pip then finds the pin satisfied, and so fetches neither the CUDA build nor its libraries.
install_torch = $(if $(TORCH_INDEX),$1/bin/python -m pip install --disable-pip-version-check \
	--no-deps --index-url "$(TORCH_INDEX)" --constraint $2 torch)

$(SETUP): requirements.lock
	@test -x $(BIN)/pip || \
		$(INTERPRETER) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 15))' || \
		{ echo "Python 3.11 to 3.14 is needed, and $(PYTHON) is: $$($(INTERPRETER) -V 2>&1)." \
		"Name another, as in: make setup PYTHON=python3.11" >&2; exit 1; }
	test -x $(BIN)/pip || $(INTERPRETER) -m venv .venv
	$(call install_torch,.venv,requirements.lock)
	$(BIN)/python -m pip install --disable-pip-version-check --requirement requirements.lock
	$(BIN)/python -m pip install --disable-pip-version-check --no-deps --editable .
	@touch $@

$(OLDEST)/installed: pyproject.toml lib/replication/oldest.py
	@test -x $(OLDEST)/bin/pip || \
		$(INTERPRETER) -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 13))' || \
		{ echo "The oldest dependencies need Python 3.11 or 3.12, and $(PYTHON) is:" \
		"$$($(INTERPRETER) -V 2>&1). Try: make test-oldest PYTHON=python3.11" >&2; exit 1; }
	test -x $(OLDEST)/bin/pip || $(INTERPRETER) -m venv $(OLDEST)
	$(OLDEST)/bin/python lib/replication/oldest.py $< > $(OLDEST)/requirements.txt
	$(call install_torch,$(OLDEST),$(OLDEST)/requirements.txt)
	$(OLDEST)/bin/python -m pip install --disable-pip-version-check -r $(OLDEST)/requirements.txt
	@touch $@

clean:
	@echo "Removing build/: results, reports and saved replications. .venv/, data/ and paper/ stay."
	rm -rf build
