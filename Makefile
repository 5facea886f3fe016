PREFIX ?= /usr/local
CARGO_TARGET_DIR ?= target
RELEASE_BINARY := $(abspath $(CARGO_TARGET_DIR))/release/mcastd
BENCH_TUNNELS := $(dir $(RELEASE_BINARY))bench-tunnels
MANUALS := $(CARGO_TARGET_DIR)/debug/examples/manuals
DIST := $(abspath $(CARGO_TARGET_DIR))/dist
PEERS := $(abspath $(CARGO_TARGET_DIR))/peers

# The daemon that the vm-tests, the demo and the benchmarks run.
export MCASTD ?= $(RELEASE_BINARY)
export PATH := $(PATH):$(HOME)/.cargo/bin:/usr/sbin:$(PEERS)/usr/sbin:$(PEERS)/usr/bin:$(PEERS)/python/bin

# Cargo builds on this machine, and starts what it has built through the runner.
IN_VM := --package mcastd-vm-tests --config 'target."cfg(unix)".runner = ["$(CURDIR)/vm-tests/vm"]'
# A scenario mostly waits for protocol timers, so several share a core.
THREADS ?= 8
SUITE ?= *
VM_TEST_PACKAGES := bind9-utils busybox-static curl ethtool openssl tshark libyang2-tools nftables python3 systemd keepalived wireguard-tools
BGP_PEERS := bird:: exabgp:: gobgp::
# The scenarios that have targets of their own.
APART := players:: ansible:: frr:: freertr:: $(BGP_PEERS) an_upgrade_loses_nothing
RUN_SCENARIOS = --include-ignored --test-threads $(THREADS) $(addprefix --skip ,$(APART))
# The commit that the upgrade test starts from.
RELEASED_COMMIT := 0023a58
RELEASED := $(abspath $(CARGO_TARGET_DIR))/released/$(RELEASED_COMMIT)
export MCASTD_OPENRC := $(PEERS)/openrc
export MCASTD_RELEASED_PACKAGES := $(RELEASED)/target/debian

.PHONY: release install deb dist manuals test lint host-test vm-tools vm-test half-vm-test arm-test big-endian-test player-test ansible-test frr-test freertr-test demo soak fuzz toolchain
.PHONY: feature-lint bgp-test upgrade-test bench bench-in-process bench-proxy bench-amt bench-mvpn bench-tunnels
.NOTPARALLEL:

release: toolchain
	cargo build --release --locked

# Builds only if it has to, since root often has no toolchain.
install: $(if $(wildcard $(MCASTD)),,release)
	scripts/install-files $(MCASTD) $(PREFIX) $(DESTDIR)

deb: manuals $(if $(filter $(RELEASE_BINARY),$(MCASTD)),release)
	scripts/build-deb $(MCASTD) $(MANUALS) $(CARGO_TARGET_DIR)/debian

# These are the packages of `host-test`, so that Cargo finds the generator built after it.
manuals: toolchain
	cargo build --locked --workspace --exclude mcastd-vm-tests --example manuals

ARCHITECTURES ?= amd64 arm64 armhf
dist: manuals
	rm -rf $(DIST)
	set -e; for architecture in $(ARCHITECTURES); do \
	  scripts/build-static $$architecture proxy $(DIST); \
	  scripts/build-static $$architecture full $(DIST); \
	  scripts/build-deb $(DIST)/mcastd-$$architecture $(MANUALS) $(DIST) $$architecture; \
	done
	install systemd/procd/mcastd $(DIST)/mcastd.procd
	install systemd/openrc/mcastd $(DIST)/mcastd.openrc
	cd $(DIST) && sha256sum mcastd* >SHA256SUMS

# The release's link-time optimisation leaves a core idle for minutes, so the first two parts run beside it.
# So do the downloads, which have to end before `host-test` calls APT too.
test: toolchain
	cargo build --release --locked --quiet & release=$$!; $(MAKE) vm-tools & tools=$$!; \
	  $(MAKE) lint && wait $$tools && $(MAKE) host-test; status=$$?; wait $$release && wait && exit $$status
	$(MAKE) half-vm-test

lint: toolchain tests/fuzz/Cargo.lock
	cargo fmt --all --check
	cargo clippy --workspace --all-targets -- -D warnings
	cargo clippy --no-default-features -- -D warnings
	cargo check --workspace --locked
	cargo fmt --manifest-path tests/fuzz/Cargo.toml --check
	cargo clippy --manifest-path tests/fuzz/Cargo.toml --target-dir $(CARGO_TARGET_DIR) --no-default-features \
	  --all-targets -- -D warnings

host-test: toolchain
	scripts/need-packages tcpdump libyang2-tools
	cargo test --workspace --exclude mcastd-vm-tests
	cargo test --package mcastd-config --no-default-features --test without_features
	cargo test --package mcastd-vm-tests --lib --bin soak

# Apart, since each feature is a build of its own.
feature-lint: toolchain
	set -e; for feature in amt metrics mpls mvpn pim restconf; do \
	  cargo clippy --no-default-features --features $$feature -- -D warnings; \
	done

# Running anything fetches the guest's kernel.
vm-tools: $(if $(filter * amt service mvpn pim,$(SUITE)),$(PEERS)/usr/bin/promtool)
vm-tools: $(if $(filter * dropin,$(SUITE)),$(MCASTD_OPENRC)/etc/rc.conf)
vm-tools: $(if $(filter * amt,$(SUITE)),$(PEERS)/usr/sbin/named)
	scripts/need-packages $(VM_TEST_PACKAGES)
	vm-tests/vm true

# SUITE=name runs one folder of vm-tests/tests, and ONLY=word the scenarios whose names contain it.
vm-test: release vm-tools $(if $(filter * systemd,$(SUITE)),deb)
	cargo test $(IN_VM) --test '$(SUITE)' -- $(RUN_SCENARIOS) $(ONLY)

# Each scenario once, and so in one family if it is written for both. With both, `test` can take over 40 minutes.
# The filters would also catch a scenario whose own name starts with a family.
IPV6_SUITES := model pim service
IPV4_SUITES := $(filter-out $(IPV6_SUITES),$(notdir $(wildcard vm-tests/tests/*)))
half-vm-test: release vm-tools deb
	cargo test $(IN_VM) $(addprefix --test ,$(IPV4_SUITES)) -- $(RUN_SCENARIOS) --skip ::ipv6
	cargo test $(IN_VM) $(addprefix --test ,$(IPV6_SUITES)) -- $(RUN_SCENARIOS) --skip ::ipv4

# The static binaries on Debian's ARM kernels. FLAVOUR=full takes the full build, and SUITE and ONLY are as above.
# The skipped scenario needs tshark, which the guests lack.
FLAVOUR ?= proxy
ARM_THREADS ?= 3
RUST_TARGET_arm64 := aarch64-unknown-linux-gnu
RUST_TARGET_armhf := armv7-unknown-linux-gnueabihf
arm-test: $(addprefix arm-test-,$(filter arm%,$(ARCHITECTURES)))
arm-test-%: toolchain
	scripts/build-static $* $(FLAVOUR) $(DIST)
	MCASTD=$(DIST)/mcastd$(if $(filter proxy,$(FLAVOUR)),-proxy)-$* VM_ARCHITECTURE=$* \
	  scripts/cross-cargo $(RUST_TARGET_$*) test $(IN_VM) --test $(if $(filter *,$(SUITE)),vm,$(SUITE)) \
	  -- --include-ignored --test-threads $(ARM_THREADS) --skip router_discovery_is_as $(ONLY)

# The unit tests on 32-bit big-endian MIPS. qemu-user does not translate the data path's control messages.
big-endian-test: toolchain
	scripts/need-packages qemu-user
	scripts/cross-cargo mips-unknown-linux-gnu test --workspace --exclude mcastd-vm-tests --lib \
	  --config 'target."cfg(unix)".runner = ["qemu-mips", "-L", "/usr/mips-linux-gnu"]' -- --skip datapath:: $(ONLY)

# Apart, since ffmpeg and VLC bring some hundred packages.
player-test: release
	scripts/need-packages $(VM_TEST_PACKAGES) ffmpeg vlc-bin vlc-plugin-base
	cargo test $(IN_VM) --test amt -- --include-ignored --test-threads 1 players::$(ONLY)

# Apart, since Ansible brings half a gigabyte.
ansible-test: release $(PEERS)/ansible/bin/ansible-playbook
	scripts/need-packages $(VM_TEST_PACKAGES)
	MCASTD_ANSIBLE=$(PEERS)/ansible cargo test $(IN_VM) --test restconf -- --include-ignored ansible::

# Apart, since the package makes users and starts a service.
frr-test: release
	scripts/need-packages $(VM_TEST_PACKAGES) frr
	cargo test $(IN_VM) --test pim --test mvpn -- --include-ignored --test-threads 3 frr::$(ONLY)

# Apart, since each of the peers is fetched, and starts slowly under emulation.
bgp-test: release $(PEERS)/python/bin/exabgp $(PEERS)/usr/sbin/bird $(PEERS)/usr/bin/gobgpd
	scripts/need-packages $(VM_TEST_PACKAGES)
	cargo test $(IN_VM) --test mvpn -- --include-ignored $(BGP_PEERS)

# Apart, since it builds the released commit too.
upgrade-test: deb $(RELEASED)/built
	scripts/need-packages $(VM_TEST_PACKAGES)
	cargo test $(IN_VM) --test systemd -- --include-ignored an_upgrade_loses_nothing

# Apart, since freeRtr is in no package. MCASTD_FREERTR names the folder of its compiled classes.
freertr-test: release
	scripts/need-packages $(VM_TEST_PACKAGES) default-jre-headless
	VM_TIMEOUT=1800 cargo test $(IN_VM) --test mvpn -- --include-ignored --test-threads 2 --nocapture freertr::$(ONLY)

# Unoptimised, which is built several times sooner.
$(RELEASED)/built: | toolchain
	rm -rf $(RELEASED) && mkdir -p $(RELEASED)
	git archive --output $(RELEASED)/source.tar $(RELEASED_COMMIT)
	tar --extract --file $(RELEASED)/source.tar --directory $(RELEASED)
	cd $(RELEASED) && export CARGO_TARGET_DIR=target && \
	  cargo build --locked --workspace --exclude mcastd-vm-tests --bin mcastd --example manuals && \
	  scripts/build-deb target/debug/mcastd target/debug/examples/manuals target/debian
	touch $@

demo: release
	cargo run --quiet $(IN_VM) --bin demo

# In each part, ONLY=word runs the benchmarks whose names start with it.
bench: bench-in-process bench-proxy bench-amt bench-mvpn

bench-in-process: toolchain
	cargo bench --package mcastd --bench '*' -- $(ONLY)

bench-proxy: release $(if $(shell PATH="$(PATH)" command -v igmpproxy),,$(PEERS)/usr/sbin/igmpproxy)
	cargo run --quiet $(IN_VM) --bin bench-proxy -- $(ONLY)

# On this machine's own kernel.
bench-amt: bench-tunnels
	$(if $(filter 0,$(shell id -u)),,sudo) env PATH="$(PATH)" MCASTD="$(MCASTD)" $(BENCH_TUNNELS) $(or $(ONLY),amt)

bench-mvpn: bench-tunnels
	vm-tests/vm $(BENCH_TUNNELS) $(or $(ONLY),mvpn)

bench-tunnels: release
	scripts/need-packages iproute2 ethtool
	cargo build --release --locked --package mcastd-vm-tests --bin bench-tunnels

SOAK_SECONDS ?= 600
soak: release
	VM_TIMEOUT=$$(($(SOAK_SECONDS) + 300)) cargo run --quiet $(IN_VM) --bin soak -- $(SOAK_SECONDS)

FUZZ_SECONDS ?= 120
FUZZ_CORPUS := $(CARGO_TARGET_DIR)/fuzz-corpus
# ONLY=name runs one target. A sanitizer would need a nightly compiler, and the parsers have no `unsafe`.
fuzz: toolchain tests/fuzz/Cargo.lock
	scripts/need-packages g++
	command -v cargo-fuzz >/dev/null || cargo install cargo-fuzz --debug --locked
	mkdir -p $(FUZZ_CORPUS)/config && cp config/examples/*.yaml tests/every-leaf.yaml $(FUZZ_CORPUS)/config
	set -e; for name in $(or $(ONLY),$(basename $(notdir $(wildcard tests/fuzz/targets/*.rs)))); do \
	  mkdir -p $(FUZZ_CORPUS)/$$name; \
	  cargo fuzz run --fuzz-dir tests/fuzz --target-dir $(CARGO_TARGET_DIR) --sanitizer none $$name $(FUZZ_CORPUS)/$$name \
	    -- -max_total_time=$(FUZZ_SECONDS) -timeout=10 $$(find tests/fuzz -maxdepth 1 -name $$name.dict -printf -dict=%p); \
	done

tests/fuzz/Cargo.lock: Cargo.lock
	cp $< $@

# Unpacked rather than installed, since these packages would start a service.
$(PEERS)/usr/sbin/igmpproxy:
	scripts/unpack-packages $(PEERS) igmpproxy

$(MCASTD_OPENRC)/etc/rc.conf:
	scripts/unpack-packages $(MCASTD_OPENRC) openrc libeinfo1 librc1

# It runs only with the libraries of its own release. Theirs come with bind9-utils.
$(PEERS)/usr/sbin/named:
	scripts/unpack-packages $(PEERS) bind9-libs bind9

# With the server, whose package has promtool too on older Debian.
$(PEERS)/usr/bin/promtool:
	scripts/unpack-packages $(PEERS) prometheus $(if $(shell apt-cache search --names-only '^promtool$$'),promtool)

# Its libraries come with tshark.
$(PEERS)/usr/sbin/bird:
	scripts/unpack-packages $(PEERS) bird2

$(PEERS)/usr/bin/gobgpd:
	scripts/unpack-packages $(PEERS) gobgpd

# Debian's ExaBGP 4 has no MCAST-VPN.
$(PEERS)/python/bin/exabgp:
	scripts/need-packages python3-pip
	/usr/bin/python3 -m pip install --quiet --target $(PEERS)/python exabgp==5.0.15

$(PEERS)/ansible/bin/ansible-playbook:
	scripts/need-packages python3-pip
	/usr/bin/python3 -m pip install --quiet --target $(PEERS)/ansible ansible==12.3.0

toolchain:
	@scripts/need-rust
