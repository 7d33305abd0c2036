//! Each layout comes back as it went in, and notices when it does not.

use cartridge_format::wire::{Put, Reader};
use cartridge_format::*;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn cipher(byte: u8) -> Cipher {
    Cipher::new(MasterKey::generate(|key| key.fill(byte)), [1; 16])
}

fn page(cipher: Option<&Cipher>, sha256: bool) -> (Vec<u8>, Pointer) {
    let header = PageHeader {
        kind: PageKind::Node,
        tree: 3,
        block: BlockId(7),
        generation: Generation(2),
        txn: TxnId(9),
    };
    let mut page = vec![0; PageHeader::body_offset(cipher.is_some())];
    page.extend_from_slice(b"a body that must not be readable when encrypted");
    let pointer = header.seal(&mut page, cipher.map(|cipher| (cipher, Nonce([5; 24]))), sha256);
    (page, pointer)
}

fn slot() -> Slot {
    let pointer = page(None, false).1;
    let mut slot = Slot::default();
    (slot.generation, slot.sequence, slot.txn) = (Generation(4), Sequence(90), TxnId(77));
    slot.blocks = 1 << 33;
    slot.log = Some(LogPlace { start: BlockId(64), blocks: 16, salt: u64::MAX - 3 });
    slot.space = Some((3, pointer));
    slot.registers = vec![5, 0, 1 << 40];
    slot.roots = vec![Root { name: "inodes".into(), entries: 12, page: pointer }];
    slot
}

fn flipped(bytes: &[u8], bit: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[bit / 8] ^= 1 << (bit % 8);
    bytes
}

#[test]
fn format_meta_roundtrip_encode_decode() {
    let header = Header::new([1; 16]);
    for cipher in [None, Some(cipher(8))] {
        let block = slot().encode(&header, cipher.as_ref().map(|cipher| (cipher, Nonce([2; 24]))));
        assert_eq!(Header::decode(&block), Ok(header.clone()));
        let raw = RawSlot::verify(&block, BlockId(1)).unwrap();
        assert_eq!(raw.open(&header, cipher.as_ref()), Ok(slot()));
        assert_eq!(block.windows(6).any(|word| word == b"inodes"), cipher.is_none());
    }
}

#[test]
fn every_flipped_bit_of_a_slot_is_caught() {
    let block = slot().encode(&Header::new([1; 16]), None);
    for bit in 0..block.len() * 8 {
        assert!(RawSlot::verify(&flipped(&block, bit), BlockId(1)).is_err(), "bit {bit}");
    }
}

#[test]
fn a_slot_torn_between_two_keyrings_is_not_whole() {
    let [old, mut torn] = [1, 2].map(|key| {
        let (mut slot, secret) = (slot(), Secret::key(&[key; 32]));
        slot.keyring.0.push(KeySlot::wrap(
            cipher(8).key(),
            &secret,
            [1; 16],
            [6; 16],
            Nonce([7; 24]),
        ));
        slot.encode(&Header::new([1; 16]), None)
    });
    torn[..512].copy_from_slice(&old[..512]);
    assert!(RawSlot::verify(&torn, BlockId(1)).is_err());
}

#[test]
fn a_slot_of_another_archive_is_refused() {
    let block = slot().encode(&Header::new([1; 16]), None);
    assert!(
        RawSlot::verify(&block, BlockId(1)).unwrap().open(&Header::new([2; 16]), None).is_err()
    );
}

#[test]
fn format_page_checksum_detects_flip() {
    for (cipher, sha256) in [(None, false), (None, true), (Some(cipher(8)), false)] {
        let (page, pointer) = page(cipher.as_ref(), sha256);
        let mut opened = page.clone();
        PageHeader::open(&mut opened, &pointer, cipher.as_ref()).unwrap();
        assert!(opened.ends_with(b"when encrypted"));
        assert_eq!(page.ends_with(b"when encrypted"), cipher.is_none());
        for bit in 0..page.len() * 8 {
            let outcome = PageHeader::open(&mut flipped(&page, bit), &pointer, cipher.as_ref());
            assert!(
                matches!(outcome, Err(Damage::Checksum { .. } | Damage::Digest { .. })),
                "bit {bit}"
            );
        }
    }
}

#[test]
fn sha256_catches_what_a_matching_crc_lets_through() {
    let (mut page, mut pointer) = page(None, true);
    pointer.checksum.sha256 = Some([0; 32]);
    assert_eq!(
        PageHeader::open(&mut page, &pointer, None),
        Err(Damage::Digest { block: BlockId(7) })
    );
}

#[test]
fn headers_say_why_they_are_refused() {
    let good = Header::new([1; 16]).encode();
    assert_eq!(&good[..10], b"CART\0\x01\0\0\x02\0");
    let with = |at: usize, byte: u8| {
        let mut bytes = good.clone();
        bytes[at] = byte;
        let crc = Checksum::of(&bytes[..60], false).crc;
        bytes[60..].copy_from_slice(&crc.to_le_bytes());
        Header::decode(&bytes)
    };
    assert_eq!(Header::decode(b""), Err(HeaderError::Empty));
    assert_eq!(Header::decode(b"SQLite format 3\0"), Err(HeaderError::Foreign));
    assert_eq!(with(8, 1), Err(HeaderError::CartridgeRs));
    assert_eq!(with(8, 3), Err(HeaderError::Newer { major: 3 }));
    assert_eq!(with(16, 0x40), Err(HeaderError::UnknownFeatures { flags: 0x40 }));
    assert_eq!(with(24, 0x40).map(|header| header.compatible), Ok(0x40));
    assert!(matches!(Header::decode(&flipped(&good, 300)), Err(HeaderError::Damaged(_))));
}

#[test]
fn a_later_minor_version_still_opens_its_slots() {
    let mut block = slot().encode(&Header::new([1; 16]), None);
    block[10] = 7;
    let crc = Checksum::of(&block[..60], false).crc;
    block[60..64].copy_from_slice(&crc.to_le_bytes());
    let header = Header::decode(&block).unwrap();
    let block = slot().encode(&header, None);
    assert_eq!(block[10], 7);
    assert_eq!(RawSlot::verify(&block, BlockId(1)).unwrap().open(&header, None), Ok(slot()));
}

#[test]
fn a_record_is_valid_only_with_its_salt_and_at_its_offset() {
    let header = RecordHeader { sequence: Sequence(3), synced: Sequence(2), len: 10, chain: 99 };
    let mut bytes = Vec::new();
    header.encode(41, 4096, &mut bytes);
    assert_eq!(bytes.len(), RECORD_HEADER_BYTES);
    assert_eq!(RecordHeader::decode(&bytes, 41, 4096), Some(header));
    assert_eq!(RecordHeader::decode(&bytes, 42, 4096), None);
    assert_eq!(RecordHeader::decode(&bytes, 41, 8192), None);
    assert!(
        (0..bytes.len() * 8)
            .all(|bit| RecordHeader::decode(&flipped(&bytes, bit), 41, 4096).is_none())
    );
}

#[test]
fn a_message_is_bound_to_its_key_archive_role_and_context() {
    let mut message = *b"secret";
    let seal = cipher(8).encrypt(Role::Frame, b"7", Nonce([3; 24]), &mut message);
    let opens = |cipher: Cipher, role, context: &[u8]| {
        cipher.decrypt(role, context, &seal, &mut message.clone()).is_ok()
    };
    assert!(opens(cipher(8), Role::Frame, b"7"));
    assert!(!opens(cipher(9), Role::Frame, b"7"));
    assert!(!opens(Cipher::new(cipher(8).key().clone(), [2; 16]), Role::Frame, b"7"));
    assert!(!opens(cipher(8), Role::Page, b"7"));
    assert!(!opens(cipher(8), Role::Frame, b"8"));
}

#[test]
fn each_secret_of_a_keyring_opens_it_and_no_other_does() {
    let cheap = Stretch::new(16, 1, 1).unwrap();
    let secrets = [Secret::key(&[4; 32]), Secret::stretched("open sesame", cheap)];
    let wrap = |secret| KeySlot::wrap(cipher(8).key(), secret, [1; 16], [6; 16], Nonce([7; 24]));
    let keyring = Keyring::decode(&Keyring(secrets.iter().map(wrap).collect()).encode()).unwrap();
    let (mut page, pointer) = page(Some(&cipher(8)), false);
    let master = keyring.unlock(&Secret::passphrase("open sesame"), [1; 16]).unwrap();
    PageHeader::open(&mut page, &pointer, Some(&Cipher::new(master, [1; 16]))).unwrap();
    assert!(keyring.unlock(&secrets[0], [1; 16]).is_some());
    assert!(keyring.unlock(&Secret::key(&[5; 32]), [1; 16]).is_none());
    assert!(keyring.unlock(&Secret::passphrase("open barley"), [1; 16]).is_none());
    assert_eq!(Stretch::new(u32::MAX, 1, 1), None);
}

#[test]
fn compression_is_skipped_when_it_does_not_pay() {
    let noise: Vec<u8> =
        (0..128u8).flat_map(|n| Checksum::of(&[n], true).sha256.unwrap()).collect();
    for codec in [Compression::Lz4, Compression::Zstd] {
        assert_eq!(codec.compress(&[0; 511]), None);
        assert_eq!(codec.compress(&noise), None);
        let packed = codec.compress(&[7; 5000]).unwrap();
        assert_eq!(codec.expand(packed.clone(), 5000), Ok(vec![7; 5000]));
        assert!(codec.expand(packed.clone(), 4999).is_err());
        assert!(codec.expand(packed, 5001).is_err());
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default()
    })]

    #[test]
    fn numbers_round_trip_and_ordered_ones_sort(a: u64, b: u64, shift in 0..64u32, signed: i64) {
        let (a, b) = (a >> shift, b >> shift);
        let mut out = Vec::new();
        out.put_varint(a);
        out.put_signed(signed);
        out.put_ordered(b);
        let mut reader = Reader::new(&out, "numbers");
        prop_assert_eq!((reader.varint(), reader.signed(), reader.ordered()), (Ok(a), Ok(signed), Ok(b)));
        let key = |n| { let mut key = Vec::new(); key.put_ordered(n); key };
        prop_assert_eq!(key(a).cmp(&key(b)), a.cmp(&b));
    }

    #[test]
    fn random_bytes_are_refused(mut bytes in proptest::collection::vec(any::<u8>(), 0..600)) {
        prop_assert!(Header::decode(&bytes).is_err());
        prop_assert!(Keyring::decode(&bytes).is_err());
        prop_assert!(RawSlot::verify(&bytes, BlockId(1)).is_err());
        prop_assert!(Compression::Zstd.expand(bytes.clone(), 4096).is_err());
        prop_assert!(PageHeader::open(&mut bytes, &page(None, false).1, None).is_err());
    }
}
