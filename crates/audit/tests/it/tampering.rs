//! What `verify` notices.

use cartridge_audit::{Checkpoint, Entry, Error, Kind, Log, Operation, Segment, SigningKey};

use crate::{entries, write};

fn noted(operation: Operation, note: impl ToString) -> Entry {
    let mut entry = Entry::new(operation, Kind::Audit, "");
    entry.details.note = note.to_string();
    entry
}

#[test]
fn a_longer_log_verifies_against_a_head_and_a_shortened_or_rewritten_one_does_not() {
    let mut all = entries(50);
    let saved = Log::new(write(&all[..30], 7)).head().unwrap();
    let verify = |entries: &[Entry]| Log::new(write(entries, 9)).verify(Some(&saved)).map(drop);
    assert_eq!(verify(&all), Ok(()));
    assert_eq!(verify(&all[..29]), Err(Error::Shortened { expected: 30, found: 29 }));
    assert_eq!(verify(&[]), Err(Error::Shortened { expected: 30, found: 0 }));
    all[4].actor = "someone else".into();
    assert_eq!(verify(&all), Err(Error::Rewritten { size: 30 }));
}

#[test]
fn no_changed_byte_of_a_segment_goes_unnoticed() {
    let segments = write(&entries(12), 4);
    let saved = Log::new(segments.clone()).head().unwrap();
    for (number, segment) in segments.iter().enumerate() {
        let bytes = segment.to_bytes();
        assert_eq!(Segment::from_bytes(&bytes).as_ref(), Ok(segment));
        for (at, bit) in (0..bytes.len()).flat_map(|at| [(at, 1), (at, 0x80)]) {
            let (mut bytes, mut segments) = (bytes.clone(), segments.clone());
            bytes[at] ^= bit;
            let Ok(changed) = Segment::from_bytes(&bytes) else { continue };
            segments[number] = changed;
            assert!(Log::new(segments).verify(Some(&saved)).is_err(), "{number} {at} {bit}");
        }
    }
}

#[test]
fn dropping_segments_needs_an_entry_that_says_so() {
    let mut all = entries(30);
    let saved = Log::new(write(&all, 10)).head().unwrap();
    let verify =
        |segments: Vec<Segment>| Log::new(segments).verify(Some(&saved)).map(|it| it.first);
    assert_eq!(verify(write(&all, 10).split_off(1)), Err(Error::Unaccounted { first: 10 }));

    all.push(noted(Operation::Prune, Log::new(write(&all[..10], 10)).head().unwrap()));
    let mut segments = write(&all, 10).split_off(1);
    assert_eq!(verify(segments.clone()), Ok(10));
    assert_eq!(verify(segments[1..].to_vec()), Err(Error::Unaccounted { first: 20 }));
    segments.remove(1);
    assert_eq!(verify(segments), Err(Error::Broken { index: 30 }));
}

#[test]
fn a_checkpoint_vouches_only_under_its_own_key_and_for_its_own_log() {
    let [key, other] = [1, 2].map(|seed| SigningKey::from_bytes(&[seed; 32]));
    let mut all = entries(20);
    let head = Log::new(write(&all, 8)).head().unwrap();
    let checkpoint = Checkpoint::sign(head, 5, &key);
    assert_eq!(checkpoint.to_string().parse(), Ok(checkpoint));
    assert_eq!(checkpoint.verify(&key.verifying_key()), Ok(head));
    assert_eq!(checkpoint.verify(&other.verifying_key()), Err(Error::BadSignature));
    let mut altered = checkpoint;
    altered.head.size -= 1;
    assert_eq!(altered.verify_untrusted(), Err(Error::BadSignature));

    all.push(noted(Operation::Checkpoint, checkpoint));
    let verified = Log::new(write(&all, 8)).verify(None).unwrap();
    assert_eq!(verified.signed_by(&key.verifying_key()), Some(&checkpoint));
    assert_eq!(verified.signed_by(&other.verifying_key()), None);
    all[3].denied = true;
    assert_eq!(Log::new(write(&all, 8)).verify(None), Err(Error::Rewritten { size: 20 }));
}
