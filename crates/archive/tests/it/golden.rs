//! The archives in `golden/`, each beside a listing of all that it holds.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::sync::Arc;

use cartridge_archive::audit::{Detail, Entry, Query, SigningKey};
use cartridge_archive::storage::MemoryStorage;
use cartridge_archive::{
    Attributes, Cartridge, Compression, FileType, Mutation, NodeSize, Options, Result, Secret,
    SeededEnvironment, Stretch, Timestamp, View,
};
use sha2::{Digest, Sha256};

use crate::rig::{assert_sound, noise, place, quiet};

const GOLDEN: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../golden");
const SAMPLES: [&str; 4] = ["plain", "log", "encrypted-log", "large-nodes-sha256-lz4"];
const GREETING: &str = "Hello, Cartridge!\n";

fn options(sample: &str) -> Options {
    let options = quiet().actor("golden");
    match sample {
        "encrypted-log" => {
            options.secret(Secret::stretched("golden", Stretch::new(256, 2, 2).unwrap()))
        }
        "large-nodes-sha256-lz4" => {
            options.node_size(NodeSize::Large).page_sha256(true).compression(Compression::Lz4)
        }
        _ => options,
    }
}

fn hex(bytes: impl AsRef<[u8]>) -> String {
    bytes.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn list_volume(title: &str, view: &View, out: &mut String) -> Result<()> {
    let _ = writeln!(out, "== {title}");
    for entry in view.walk("/")? {
        let entry = entry?;
        let (path, meta) = (entry.path.display(), &entry.metadata);
        let time = format!("{}.{:09}", meta.modified.seconds(), meta.modified.nanoseconds());
        let _ = write!(
            out,
            "{path} {} {:o} {}:{} {} {time} {}",
            meta.file_type, meta.mode, meta.uid, meta.gid, meta.links, meta.size
        );
        let _ = match (entry.link_target()?, meta.device) {
            (Some(target), _) => write!(out, " {}", target.display()),
            (_, Some((major, minor))) => write!(out, " {major},{minor}"),
            _ if meta.is_file() => {
                write!(out, " {}", &hex(Sha256::digest(view.read(&entry.path)?))[..16])
            }
            _ => Ok(()),
        };
        for (name, value) in entry.xattrs()? {
            let _ = write!(out, " {}={}", name.display(), &hex(Sha256::digest(value))[..16]);
        }
        out.push('\n');
    }
    for record in view.records().with_prefix("") {
        let (key, value) = record?;
        let _ =
            writeln!(out, "record {} {}", key.escape_ascii(), &hex(Sha256::digest(value))[..16]);
    }
    Ok(())
}

fn listing(cart: &Cartridge) -> Result<String> {
    let mut out = String::new();
    list_volume("main", &cart.view()?, &mut out)?;
    for snapshot in cart.snapshots().list()? {
        let title =
            format!("snapshot {} at {}: {}", snapshot.name, snapshot.txn, snapshot.description);
        list_volume(&title, &cart.snapshots().view(&snapshot.name)?, &mut out)?;
    }
    for branch in cart.branches().list()? {
        list_volume(
            &format!("branch {}", branch.name),
            &cart.branches().open(&branch.name)?.view()?,
            &mut out,
        )?;
    }
    let _ = writeln!(
        out,
        "== history, with files limited to {:?} bytes",
        cart.settings()?.file_bytes_max
    );
    for commit in cart.commits()? {
        let commit = commit?;
        let mutations = commit.mutations().collect::<Result<Vec<_>>>()?;
        assert!(!mutations.contains(&Mutation::Unknown));
        let _ = writeln!(
            out,
            "commit {} by {} with {} changes",
            commit.txn,
            commit.actor,
            mutations.len()
        );
    }
    let _ = writeln!(out, "== audit, with head {}", cart.audit().head()?);
    for entry in cart.audit().entries(Query::new())? {
        let (index, Entry { actor, denied, operation, kind, name, .. }) = entry?;
        let (outcome, name) = (if denied { "denied" } else { "done" }, name.escape_ascii());
        let _ = writeln!(
            out,
            "{}",
            format!("{index} {actor} {outcome} {operation} {kind} {name}").trim_end()
        );
    }
    Ok(out)
}

/// Uses every tree, and every way of storing content.
fn fill(cart: &Cartridge) -> Result<()> {
    let text = |lines: u32| {
        (0..lines).map(|line| format!("line {} of the sample\n", line % 97)).collect::<String>()
    };
    cart.transact(|tx| {
        let old =
            Attributes::new().mode(0o4755).uid(1000).gid(100).modified(Timestamp::new(-86_400, 5));
        tx.write_with("hello.txt", GREETING, &old)?;
        (0..60).try_for_each(|n| tx.write(format!("packed/{n:02}"), noise(n, 700)))?;
        tx.write("large.txt", text(15_000))?;
        tx.write("twin.txt", text(15_000))?;
        tx.write("sparse", "start")?;
        tx.write_at("sparse", noise(70, 5000), 1 << 20)?;
        tx.symlink("../hello.txt", "links/symbolic")?;
        tx.hard_link("hello.txt", "links/hard")?;
        tx.create_special("null", FileType::CharDevice, (1, 3))?;
        tx.set_xattr("hello.txt", "user.note", text(200))?;
        tx.records().put("short", "value")?;
        tx.records().put("long", text(8000))
    })?;
    cart.configure(|settings| settings.file_bytes_max = Some(1 << 30))?;
    cart.transact(|tx| (10..40).try_for_each(|n| tx.remove_file(format!("packed/{n:02}"))))?;
    cart.snapshots().create_described("first", "before the edits")?;
    let side = cart.branches().create("side")?;
    if cart.info().encrypted {
        cart.keys().add(&Secret::key(&[0x42; 32]))?;
    }
    cart.audit().configure(|settings| settings.detail = Detail::Values)?;
    cart.audit().checkpoint(&SigningKey::from_bytes(&[0x42; 32]))?;
    cart.audit().seal()?;
    cart.compact()?;
    cart.append("large.txt", "one more line\n")?;
    cart.rename("packed", "moved")?;
    cart.session("stranger")?.remove_file("hello.txt").unwrap_err();
    side.write("only-here", noise(71, 6000))?;
    cart.write("beside-the-log", noise(72, 66_000))?;
    cart.records().delete("short").map(drop)
}

fn add_sample(sample: &str, path: &Path) {
    let storage = MemoryStorage::new();
    let cart = options(sample)
        .environment(Arc::new(SeededEnvironment::new(2)))
        .create_in(storage.handle())
        .unwrap();
    fill(&cart).unwrap();
    fs::write(path.with_extension("txt"), listing(&cart).unwrap()).unwrap();
    if !sample.ends_with("log") {
        cart.clone().close().unwrap();
    }
    fs::write(path, storage.to_bytes()).unwrap();
}

#[test]
fn open_golden() {
    let (major, minor) = Cartridge::in_memory().unwrap().info().format;
    let current = Path::new(GOLDEN).join(format!("format-{major}.{minor}"));
    for (sample, path) in SAMPLES.map(|sample| (sample, current.join(format!("{sample}.cart")))) {
        if !path.exists() {
            assert!(
                std::env::var_os("CARTRIDGE_ADD_GOLDEN").is_some(),
                "run `cargo xtask golden --add`"
            );
            fs::create_dir_all(&current).unwrap();
            add_sample(sample, &path);
        }
    }
    let entries = |folder: &Path| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let versions = entries(Path::new(GOLDEN)).filter(|folder| folder.is_dir());
    for path in versions
        .flat_map(|folder| entries(&folder))
        .filter(|path| path.extension() == Some("cart".as_ref()))
    {
        let sample = path.file_stem().unwrap().to_str().unwrap();
        let (_folder, copy) = place();
        fs::write(&copy, fs::read(&path).unwrap()).unwrap();
        let cart = options(sample).open(&copy).unwrap();
        assert_eq!(cart.stats().unwrap().log_bytes > 0, sample.ends_with("log"));
        assert_eq!(
            listing(&cart).unwrap(),
            fs::read_to_string(path.with_extension("txt")).unwrap(),
            "{sample}"
        );
        assert_eq!(
            hex(cart.digest("hello.txt").unwrap()),
            "fc82c718578c1039efb9ccb2fb12f2baa44c5b6e5d860635316c5bb955e17ef0"
        );
        assert_sound(&cart);

        // It can also be lived in.
        cart.write("new", "x").unwrap();
        cart.snapshots().restore("first").unwrap();
        cart.vacuum().unwrap();
        assert_eq!(cart.read_to_string("links/symbolic").unwrap(), GREETING);
        assert_sound(&cart);
        println!("{}: whole", path.strip_prefix(GOLDEN).unwrap().display());
    }
}
