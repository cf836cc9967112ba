# Each target first makes .venv and installs what it needs. The kernels are compiled again only when they change.
PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin
# Python compiles the few modules that are used, which is quicker than pip compiling them all.
unexport PYTHONDONTWRITEBYTECODE
BUILD_INPUTS := pyproject.toml build_kernels.py tests/peers.txt $(wildcard kernels/common/* kernels/cpu/*)

.PHONY: demo test sanitize sweep lint bench wheel arm image cluster

demo: .venv/has-plot
	"$(BIN)/python" -m bench.phantom demo
	cd demo && "$(BIN)/voxwarp" calc --overwrite --verbose '&readnwarp(anat_WARP.nii) &dup &invert &write(inv.nii.gz) &compose &write(residual.nii.gz) &pop &readnwarp(anat_WARP.nii) &apply(anat.nii,warped.nii.gz)'
	cd demo && "$(BIN)/voxwarp" funcs --overwrite anat_WARP.nii --all -o jacobian.nii.gz
	cd demo && "$(BIN)/voxwarp" inspect --overwrite anat_WARP.nii --plot warp.png --underlay template.nii
	cd demo && "$(BIN)/voxwarp" check --overwrite anat.nii -w anat_WARP.nii -w anat.aff12.1D --master template.nii --plot check.png
	@echo "The results are in demo/. Look at demo/warp.png and demo/check.png."

test: .venv/has-test
	"$(BIN)/pytest" -q -n auto --dist worksteal -m 'not sanitizers and not slow'

sanitize: .venv/has-test
	"$(BIN)/pytest" -q -m 'sanitizers and not slow'

sweep: .venv/has-test
	"$(BIN)/pytest" -q -n auto --dist worksteal -m slow

lint: .venv/has-test
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy" src
	"$(BIN)/lint-imports" --no-cache

bench: .venv/has-test
	"$(BIN)/python" -m bench $(ARGS)

# Portable wheels, in dist/. Any machine can build both.
wheel: .venv/has-wheel
	for machine in x86_64 aarch64; do VOXWARP_TARGET=$$machine "$(BIN)/python" -m build --wheel . || exit; done
	for wheel in dist/*manylinux*.whl; do "$(BIN)/auditwheel" show $$wheel || exit; done

# These two need root on Debian. Each script says what it installs.
arm: .venv/has-wheel
	.ci/arm

image: .venv/has-wheel
	.ci/image

cluster: .venv/has-test
	.ci/cluster

# The stem names the extra to install.
.venv/has-%: $(BUILD_INPUTS)
	test -x "$(BIN)/pip" || $(PYTHON) -m venv .venv
	"$(BIN)/pip" install --quiet --no-compile --editable '.[$*]'
	$(if $(filter test,$*),"$(BIN)/pip" install --quiet --no-compile --no-deps --requirement tests/peers.txt)
	"$(BIN)/python" -m compileall -q src
	touch $@
