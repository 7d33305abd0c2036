//! Inputs that were damaged on their way.

use std::io::{self, Read};

use cartridge_archive::exchange::Cause;

use super::forge::{tar, zip, zipped};
use super::*;
use crate::rig::assert_sound;

fn small() -> Cartridge {
    let cart = empty();
    let time = Attributes::new().modified(Timestamp::new(5, 500));
    cart.transact(|tx| {
        tx.write_with("a", "text ".repeat(50), &time)?;
        tx.write_with("b", noise(1, 40), &time)?;
        tx.set_xattr("b", "user.x", "y")?;
        tx.hard_link("b", "c")?;
        tx.symlink("a", "d/link")?;
        tx.write("sparse", "")?;
        tx.write_at("sparse", "end", 5000)?;
        ["d", "d/link", "sparse"].into_iter().try_for_each(|path| tx.set_attributes(path, &time))
    })
    .unwrap();
    cart
}

#[test]
fn an_input_cut_anywhere_commits_nothing() {
    let cart = empty();
    for format in FORMATS {
        let bytes = export(&small(), format);
        for len in (0..bytes.len()).step_by(if format == Format::Tar { 64 } else { 1 }) {
            let outcome = import_into(&cart, &bytes[..len], &ImportOptions::new());
            assert!(outcome.is_err(), "{format} cut to {len}");
        }
    }
    assert!(facts(&cart).is_empty());
}

#[test]
fn a_stored_zip_file_is_not_taken_for_the_one_that_was_cut() {
    for inner in [zip(&[]), zip(&[zipped("inner", "x")])] {
        let outer = zip(&[zipped("outer", &inner)]);
        assert_says(&refusal(&outer[..35 + inner.len()]), "corrupt");
    }
}

#[test]
fn a_zip_file_that_counts_too_few_members_is_corrupt() {
    let mut bytes = zip(&[zipped("a", ""), zipped("b", "")]);
    let end = bytes.len() - 22;
    (bytes[end + 8], bytes[end + 10]) = (1, 1);
    assert_says(&refusal(&bytes), "more members than it counts");
}

#[test]
fn a_wiped_header_is_not_an_end() {
    for wiped in [512, 1024] {
        let mut bytes = tar().file("a", "1").file("b", "2").file("c", "3").end();
        bytes[1024..][..wiped].fill(0);
        assert_says(&refusal(&bytes), "corrupt");
    }
}

#[test]
fn a_flipped_bit_never_changes_checksummed_names_or_content() {
    // Nothing in a zip file protects a mode, so a link may turn into a file that holds its target.
    let contents = |cart: &Cartridge| {
        let content = |(path, facts): (PathBuf, Facts)| match facts.target {
            Some(target) => (path, Some(target.into_os_string().into_encoded_bytes())),
            None => (path.clone(), facts.digest.map(|_| cart.read(path).unwrap())),
        };
        Vec::from_iter(facts(cart).into_iter().map(content))
    };
    for format in [Format::TarGzip, Format::TarZstd, Format::Zip] {
        let bytes = export(&small(), format);
        let expected = contents(&import(&bytes));
        for at in 0..bytes.len() {
            let (mut bytes, cart) = (bytes.clone(), empty());
            bytes[at] ^= 2;
            if import_into(&cart, &bytes, &ImportOptions::new()).is_ok() {
                assert_eq!(contents(&cart), expected, "{format} at {at}");
                assert!(format == Format::Zip || at < bytes.len() - 4, "{format}: its trailer");
            }
        }
    }
}

#[test]
fn a_failing_reader_is_not_blamed_on_the_input() {
    struct Failing;
    impl Read for Failing {
        fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
            Err(io::Error::other("unplugged"))
        }
    }
    for format in FORMATS {
        let bytes = export(&portable(1), format);
        let outcome = Input::from_reader(bytes[..bytes.len() / 2].chain(Failing))
            .and_then(|input| empty().begin().unwrap().import(input, &ImportOptions::new()));
        let cause = outcome.unwrap_err().into_cause();
        assert!(matches!(cause, Cause::Io(error) if error.to_string() == "unplugged"));
    }
}

#[test]
fn mutated_inputs_never_panic() {
    let mut rng = fastrand::Rng::with_seed(7);
    for format in FORMATS {
        let (original, cart, mut refused) = (export(&small(), format), empty(), 0);
        let places: Vec<_> = (0..original.len()).filter(|&at| original[at] != 0).collect();
        for _ in 0..2500 {
            let mut bytes = original.clone();
            for _ in 0..rng.usize(1..4) {
                let at = places[rng.usize(..places.len())];
                let end = (at + [1, 1, 2, 4, 8, 12][rng.usize(..6)]).min(bytes.len());
                let byte = [0, 0x7f, 0x80, 0xff, b'7', b'9', b'/', b'S', b'L', rng.u8(..)];
                bytes[at..end].fill(byte[rng.usize(..byte.len())]);
            }
            // Otherwise few changes to a header would get past its checksum.
            for block in bytes.chunks_exact_mut(512).filter(|block| &block[257..262] == b"ustar") {
                block[148..156].fill(b' ');
                let sum: u32 = block.iter().map(|&byte| u32::from(byte)).sum();
                block[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
            }
            refused += usize::from(import_into(&cart, &bytes, &ImportOptions::new()).is_err());
        }
        assert!(refused > 500, "{format}: {refused}");
        assert_sound(&cart);
    }
}
