PREFIX ?= /usr/local
# mount(8) looks for its helpers only here, whatever the prefix.
SBINDIR ?= /sbin
FUZZ_SECONDS ?= 300

PROFILE ?= release
PROGRAM := target/$(PROFILE)/reelfs
VENV := target/venv/bin

.PHONY: build demo test test-install lint bench fuzz install uninstall dist

build: $(PROGRAM)

# A file, so that `sudo make install` after `make` needs no cargo.
$(PROGRAM): Cargo.toml Cargo.lock $(shell find src -name '*.rs')
	@scripts/setup run
	@echo "make: compiling reelfs and its sample writer; the first time takes a few minutes"
	cargo build --profile $(PROFILE) --locked --bins --examples --target-dir target
	@touch $@

demo: $(PROGRAM)
	@scripts/setup run
	@scripts/demo

test:
	@scripts/setup test
	@echo "make: compiling and running the tests; the first time takes several minutes"
	cargo test --locked

# The .deb that is tried holds the plain build, which spares compiling everything again.
test-install: $(PROGRAM)
	@scripts/setup dist
	scripts/deb $(PROFILE)
	scripts/test-install

lint:
	@scripts/setup lint
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	RUSTDOCFLAGS='-D warnings' cargo doc --locked --no-deps --lib
	$(VENV)/ruff check
	$(VENV)/ruff format --check
	$(VENV)/mypy --strict --cache-dir target/mypy bench

bench: $(PROGRAM)
	@scripts/setup bench
	$(VENV)/python -Bu -m bench $(BENCH_FLAGS)

fuzz: $(PROGRAM)
	@scripts/setup fuzz
	scripts/fuzz $(FUZZ_SECONDS) $(FUZZ_TARGETS)

install: $(PROGRAM)
	install -D $(PROGRAM) $(DESTDIR)$(PREFIX)/bin/reelfs
	$(PROGRAM) generate $(DESTDIR)$(PREFIX)/share
	install -D -m 644 -t $(DESTDIR)$(PREFIX)/share/doc/reelfs README.md LICENSE-*
	install -D -m 644 -t $(DESTDIR)$(PREFIX)/share/doc/reelfs/docs docs/*
	@if mkdir -p $(DESTDIR)$(SBINDIR) && test -w $(DESTDIR)$(SBINDIR); then \
		for name in mount.reelfs mount.fuse.reelfs; do \
			ln -sfrv $(DESTDIR)$(PREFIX)/bin/reelfs $(DESTDIR)$(SBINDIR)/$$name; \
		done; \
	else \
		echo "$(SBINDIR) is not writable, so mount -t reelfs and fstab lines will not work"; \
	fi

uninstall:
	cd $(DESTDIR)$(PREFIX) && rm -rf bin/reelfs share/doc/reelfs share/man/man1/reelfs*.1 \
		share/bash-completion/completions/reelfs share/zsh/vendor-completions/_reelfs \
		share/fish/vendor_completions.d/reelfs.fish
	rm -f $(DESTDIR)$(SBINDIR)/mount.reelfs $(DESTDIR)$(SBINDIR)/mount.fuse.reelfs

dist:
	@$(MAKE) --no-print-directory PROFILE=dist build
	@scripts/setup dist
	scripts/deb dist
