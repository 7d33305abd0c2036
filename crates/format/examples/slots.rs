//! Prints the header and both meta slots of an archive, or of a made-up one if none is named.

use std::error::Error;
use std::io::Read;

use cartridge_format::{BLOCK_BYTES, Header, RawSlot, SLOT_BLOCKS, Slot};

fn main() -> Result<(), Box<dyn Error>> {
    let mut start = vec![0; 3 * BLOCK_BYTES];
    match std::env::args_os().nth(1) {
        Some(path) => std::fs::File::open(path)?.read_exact(&mut start)?,
        None => start = Slot::default().encode(&Header::new([7; 16]), None).repeat(3),
    }
    let header = Header::decode(&start)?;
    println!("{header:#?}");
    for block in SLOT_BLOCKS {
        match RawSlot::verify(&start[block.offset() as usize..][..BLOCK_BYTES], block) {
            Ok(raw) if header.encrypted => println!("block {block}: generation {}", raw.generation),
            Ok(raw) => println!("block {block}: {:#?}", raw.open(&header, None)?),
            Err(damage) => println!("{damage}"),
        }
    }
    Ok(())
}
