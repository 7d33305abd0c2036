//! Logs some entries, signs the head, and checks one entry with nothing but two lines of text.

use cartridge_audit::{Checkpoint, Entry, Error, Kind, Log, Operation, Proof, SigningKey, Writer};

fn main() -> Result<(), Error> {
    let (mut writer, mut segments) = (Writer::default(), Vec::new());
    for number in 0..5000 {
        let mut entry = Entry::new(Operation::Write, Kind::File, format!("/reports/{number}"));
        (entry.time_micros, entry.actor) = (1_700_000_000_000_000 + number, "ada".into());
        writer.push(&entry, &mut segments)?;
    }
    writer.flush(&mut segments)?;

    // A real key comes from a random source.
    let key = SigningKey::from_bytes(&[7; 32]);
    let log = Log::new(segments);
    let head = log.head()?;
    let checkpoint = Checkpoint::sign(head, 1_700_000_001_000_000, &key).to_string();
    let proof = Proof::Inclusion(log.prove_entry(1234, &head)?).to_string();

    let trusted = checkpoint.parse::<Checkpoint>()?.verify(&key.verifying_key())?;
    let proof: Proof = proof.parse()?;
    proof.verify(&trusted)?;
    if let Proof::Inclusion(proof) = proof {
        let name = proof.entry.name.escape_ascii();
        println!("{} wrote {name}, shown by {} hashes", proof.entry.actor, proof.path.len());
    }
    Ok(())
}
