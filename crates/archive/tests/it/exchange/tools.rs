//! GNU tar and Info-ZIP read what is exported, and write what is imported.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::Command;

use super::*;

/// A folder to run programs in.
struct Bench(tempfile::TempDir);

impl Bench {
    fn new() -> Option<Self> {
        let bench = Self(tempfile::tempdir().unwrap());
        let probe = "tar --version | grep GNU && zip -v && unzip -v && zstd -V && gzip -V";
        if bench.command(probe).output().unwrap().status.success() {
            return Some(bench);
        }
        let reason = "GNU tar, gzip, zip, unzip or zstd is missing";
        assert!(
            std::env::var_os("CARTRIDGE_NO_SKIPS").is_none_or(|value| value != "1"),
            "{reason}"
        );
        // Not with a printing macro, whose output the test runner hides.
        let _ = writeln!(std::io::stderr(), "skipped: {reason}");
        None
    }

    fn command(&self, script: &str) -> Command {
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(self.0.path()).env("LC_ALL", "C.UTF-8");
        command
    }

    /// Runs a script that must succeed without a warning, and returns its output.
    #[track_caller]
    fn run(&self, script: &str) -> Vec<u8> {
        let output = self.command(script).output().unwrap();
        let complaint = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && complaint.is_empty(), "{script}: {complaint}");
        output.stdout
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Exports to the file `in`, beside an empty folder `tree`.
    fn give(&self, cart: &Cartridge, format: Format) {
        fs::write(self.path("in"), export(cart, format)).unwrap();
        self.run("rm -rf tree; mkdir tree");
    }
}

#[test]
fn a_tree_survives_gnu_tar_in_both_directions() {
    let Some(bench) = Bench::new() else { return };
    for (step_nanos, dialect) in [(1, "pax"), (1_000_000_000, "gnu"), (1_000_000_000, "oldgnu")] {
        let cart = portable(step_nanos);
        let early = Attributes::new().modified(Timestamp::new(-86_400, 5 / step_nanos));
        cart.transact(|tx| {
            tx.write_with(path(&[0xff; 150]), "not UTF-8, and before 1970", &early)?;
            tx.hard_link("large.bin", "second")?;
            tx.hard_link(["d".repeat(200), "e".repeat(200)].join("/"), "third")?;
            tx.create_special("pipe", FileType::Fifo, (0, 0))?;
            tx.set_attributes("pipe", &early)
        })
        .unwrap();
        for (format, flag) in TARS.into_iter().zip(["", "--gzip", "--zstd"]) {
            bench.give(&cart, format);
            bench.run("tar -xpf in -C tree --warning=no-timestamp");
            assert_eq!(fs::read(bench.path("tree/second")).unwrap(), cart.read("second").unwrap());
            let bytes = bench.run(&format!("tar -c {flag} --format={dialect} -C tree ."));
            assert_same(facts(&import(&bytes)), facts(&cart));
        }
    }
}

#[test]
fn gnu_tar_agrees_on_devices_owners_and_extended_attributes() {
    let Some(bench) = Bench::new() else { return };
    let cart = empty();
    cart.transact(|tx| {
        tx.create_special("disk", FileType::BlockDevice, (8, 17))?;
        tx.set_attributes("disk", &Attributes::new().uid(4_000_000_000).gid(7))?;
        tx.write("file", "")?;
        tx.set_xattr("file", "user.a=b", b"\0\n\xff")
    })
    .unwrap();
    bench.give(&cart, Format::Tar);
    let listing = String::from_utf8(bench.run("tar -tvvf in --xattrs --numeric-owner")).unwrap();
    for part in ["brw-r--r--", "4000000000/7", "8,17", "x: 3 user.a=b"] {
        assert!(listing.contains(part), "{part} in {listing}");
    }
    for dialect in ["gnu", "pax"] {
        let script = format!("tar -c --format={dialect} --owner=:4000000000 -C /dev null");
        let null = import(&bench.run(&script)).metadata("null").unwrap();
        assert_eq!((null.file_type, null.uid), (FileType::CharDevice, 4_000_000_000));
        assert_eq!(null.device, Some((1, 3)));
    }
    let script = "tar -c --format=pax --pax-option=SCHILY.xattr.user.a%b:=value in";
    let copy = import(&bench.run(script));
    assert_eq!(copy.view().unwrap().xattrs("in").unwrap(), [("user.a%b".into(), b"value".into())]);
}

#[test]
fn holes_survive_gnu_tar_in_every_sparse_format() {
    let Some(bench) = Bench::new() else { return };
    let (cart, name, size) = (empty(), "s".repeat(120), (9 << 30) + 5);
    let offsets = || (0..40).map(|index| index * (225 << 20) + 1001);
    cart.write(&name, "").unwrap();
    for offset in offsets() {
        cart.write_at(&name, noise(offset, 5000), offset).unwrap();
    }
    cart.set_len(&name, size).unwrap();
    bench.give(&cart, Format::Tar);
    bench.run("tar -xf in -C tree");
    let unpacked = fs::File::open(bench.path(&format!("tree/{name}"))).unwrap();
    let metadata = unpacked.metadata().unwrap();
    assert!(metadata.len() == size && metadata.blocks() < 10_000);

    let pax = ["0.0", "0.1", "1.0"].map(|version| format!("pax --sparse-version={version}"));
    for dialect in pax.into_iter().chain(["gnu".into()]) {
        let copy = import(&bench.run(&format!("tar -cS --format={dialect} -C tree .")));
        assert_eq!((runs(&copy, &name).len(), copy.metadata(&name).unwrap().size), (40, size));
        for offset in offsets() {
            let (mut on_host, mut imported) = (vec![0; 5000], vec![0; 5000]);
            unpacked.read_exact_at(&mut on_host, offset).unwrap();
            copy.open_file(&name).unwrap().read_at(&mut imported, offset).unwrap();
            assert!(on_host == noise(offset, 5000) && imported == on_host, "{dialect} at {offset}");
        }
    }
}

#[test]
fn old_and_incremental_tar_files_are_read() {
    let Some(bench) = Bench::new() else { return };
    bench.run("mkdir -p d/empty; echo text > d/file");
    for flags in ["--format=v7", "--format=ustar", "--incremental", "--label=volume"] {
        let cart = import(&bench.run(&format!("tar -c {flags} d")));
        assert_eq!((facts(&cart).len(), cart.read("d/file").unwrap()), (3, b"text\n".into()));
    }
}

#[test]
fn a_tree_survives_info_zip_in_both_directions() {
    let Some(bench) = Bench::new() else { return };
    let cart = portable(1_000_000_000);
    bench.give(&cart, Format::Zip);
    bench.run("unzip -tq in; unzip -q in -d tree");
    // unzip does not set the times of links.
    let comparable = |cart: &Cartridge| {
        let mut facts = facts(cart);
        let links = facts.values_mut().filter(|facts| facts.target.is_some());
        links.for_each(|facts| facts.modified = Timestamp::default());
        facts
    };
    for script in [
        "zip -qry ../out.zip .; cat ../out.zip",
        "zip -qry0 ../out.zip .; cat ../out.zip",
        "zip -qry -fz ../out.zip .; cat ../out.zip",
    ] {
        let bytes = bench.run(&format!("rm -f out.zip; cd tree; {script}"));
        assert_same(comparable(&import(&bytes)), comparable(&cart));
    }
    // Into a pipe, zip writes data descriptors, and refuses to store links.
    let mut expected = facts(&cart);
    expected.retain(|_, facts| facts.target.is_none());
    assert_same(facts(&import(&bench.run("cd tree; rm link far; zip -qr - . | cat"))), expected);
    assert_eq!(import(&bench.run("echo piped | zip -q | cat")).read("-").unwrap(), b"piped\n");
    assert_says(&refusal(&bench.run("zip -q -P word - in | cat")), "in: it is encrypted");
}

#[test]
fn a_zip_file_counts_past_sixteen_bits() {
    let Some(bench) = Bench::new() else { return };
    let cart = empty();
    cart.transact(|tx| (0..66_000).try_for_each(|index| tx.write(index.to_string(), ""))).unwrap();
    bench.give(&cart, Format::Zip);
    assert_eq!(bench.run("unzip -tq in >/dev/null; unzip -Z1 in | wc -l").trim_ascii(), b"66000");
    assert_eq!(import(&bench.run("cat in")).read_dir("/").unwrap().count(), 66_000);
}
