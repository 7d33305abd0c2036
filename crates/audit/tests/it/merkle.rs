//! Roots and proofs, beside the recursive definitions of RFC 9162.

use cartridge_audit::{Chain, Entry, Error, Hash, Head, Log, Proof, Segment, Source};
use sha2::{Digest, Sha256};

use crate::{entries, write};

fn hash(parts: &[&[u8]]) -> Hash {
    Sha256::digest(parts.concat()).into()
}

/// The data of each leaf.
fn leaves(entries: &[Entry]) -> Vec<Vec<u8>> {
    let mut previous = [0; 32];
    let leaf = |entry: &Entry| {
        let mut data = previous.to_vec();
        entry.encode(&mut data);
        previous = hash(&[&[0], &data]);
        data
    };
    entries.iter().map(leaf).collect()
}

fn halves(leaves: &[Vec<u8>]) -> (&[Vec<u8>], &[Vec<u8>]) {
    leaves.split_at(leaves.len().next_power_of_two() / 2)
}

fn root(leaves: &[Vec<u8>]) -> Hash {
    match leaves {
        [] => hash(&[]),
        [leaf] => hash(&[&[0], leaf]),
        _ => hash(&[&[1], &root(halves(leaves).0), &root(halves(leaves).1)]),
    }
}

fn head(leaves: &[Vec<u8>]) -> Head {
    Head { size: leaves.len() as u64, root: root(leaves) }
}

fn path(index: usize, leaves: &[Vec<u8>]) -> Vec<Hash> {
    match halves(leaves) {
        _ if leaves.len() == 1 => Vec::new(),
        (left, right) if index < left.len() => [path(index, left), vec![root(right)]].concat(),
        (left, right) => [path(index - left.len(), right), vec![root(left)]].concat(),
    }
}

fn subproof(old: usize, leaves: &[Vec<u8>], whole: bool) -> Vec<Hash> {
    match halves(leaves) {
        _ if old == leaves.len() => (!whole).then(|| root(leaves)).into_iter().collect(),
        (left, right) if old <= left.len() => {
            [subproof(old, left, whole), vec![root(right)]].concat()
        }
        (left, right) => [subproof(old - left.len(), right, false), vec![root(left)]].concat(),
    }
}

struct WithTail(Vec<Segment>, Vec<Entry>);

impl Source for WithTail {
    type Error = Error;

    fn sealed(&self) -> Result<Chain, Error> {
        self.0.sealed()
    }

    fn segment(&self, index: u64) -> Result<Option<Segment>, Error> {
        self.0.segment(index)
    }

    fn tail(&self, visit: &mut dyn FnMut(&mut Entry)) -> Result<(), Error> {
        self.1.clone().iter_mut().for_each(visit);
        Ok(())
    }
}

#[test]
fn every_root_and_proof_is_the_one_that_the_definitions_give() {
    let all = entries(41);
    let leaves = leaves(&all);
    for (sealed, each, dropped) in [(41, 1, 0), (41, 50, 0), (0, 1, 0), (30, 7, 0), (35, 5, 2)] {
        let segments = write(&all[..sealed], each).split_off(dropped);
        let (log, first) = (Log::new(WithTail(segments, all[sealed..].to_vec())), dropped * each);
        assert_eq!(log.head(), Ok(head(&leaves)));
        for size in first..=all.len() {
            let (leaves, new) = (&leaves[..size], head(&leaves[..size]));
            for index in first..size {
                let proof = log.prove_entry(index as u64, &new).unwrap();
                assert_eq!((&proof.path, &proof.entry), (&path(index, leaves), &all[index]));
                let proof = log.prove_consistency(&head(&leaves[..=index]), &new).unwrap();
                assert_eq!(proof.path, subproof(index + 1, leaves, true));
            }
            assert!(log.prove_consistency(&head(&[]), &new).unwrap().path.is_empty());
        }
        if first > 0 {
            assert_eq!(log.prove_entry(9, &head(&leaves)), Err(Error::Pruned { first: 10 }));
            // Eight entries are one of the subtrees that the rest was built on, and seven are not.
            assert!(log.prove_consistency(&head(&leaves[..8]), &head(&leaves)).is_ok());
            assert!(log.prove_consistency(&head(&leaves[..7]), &head(&leaves)).is_err());
        }
    }
}

#[test]
fn a_proof_with_any_character_changed_or_any_hash_added_fails() {
    let all = entries(23);
    let (log, leaves) = (Log::new(write(&all, 5)), leaves(&all));
    let (old, new) = (head(&leaves[..6]), head(&leaves));
    for proof in [
        Proof::Inclusion(log.prove_entry(13, &new).unwrap()),
        Proof::Consistency(log.prove_consistency(&old, &new).unwrap()),
    ] {
        let text = proof.to_string();
        let check = |text: &str| text.parse::<Proof>().and_then(|proof| proof.verify(&new));
        assert_eq!((text.parse(), check(&text)), (Ok(proof), Ok(())));
        for at in 0..text.len() {
            let other = if &text[at..=at] == "1" { "2" } else { "1" };
            assert!(check(&[&text[..at], other, &text[at + 1..]].concat()).is_err(), "{at}");
            assert!(check(&text[..at]).is_err(), "{at}");
        }
        assert_eq!(check(&(text + &"00".repeat(32))), Err(Error::BadProof));
    }
    assert_eq!(log.prove_entry(3, &new).unwrap().verify(&old), Err(Error::OtherHead));
}
