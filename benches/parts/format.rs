//! Checksums, encryption and compression, of one block and of one frame.

use std::hint::black_box;

use cartridge_format::{Checksum, Cipher, Compression, MasterKey, Nonce, Role};
use criterion::{BatchSize, Criterion, Throughput};
use sha2::{Digest, Sha256};

/// `bytes` of made-up prose: phrases of a real text, in random order.
fn prose(bytes: usize) -> Vec<u8> {
    let words: Vec<_> = include_str!("../../LICENSE-APACHE").split_whitespace().collect();
    let mut rng = fastrand::Rng::with_seed(1);
    let phrases = std::iter::repeat_with(|| &words[rng.usize(..words.len() - 8)..][..8]);
    phrases.flatten().flat_map(|word| word.bytes().chain([b' '])).take(bytes).collect()
}

pub(crate) fn run(criterion: &mut Criterion) {
    let cipher = Cipher::new(MasterKey::generate(|key| key.fill(1)), [2; 16]);
    for kib in [4, 64] {
        let text = &prose(kib << 10)[..];
        let mut group = criterion.benchmark_group(format!("format/{kib}k"));
        group.throughput(Throughput::Bytes(text.len() as u64));
        group.bench_function("crc32c", |b| b.iter(|| Checksum::of(black_box(text), false)));
        group.bench_function("sha256", |b| b.iter(|| Sha256::digest(black_box(text))));

        let encrypt =
            |message: &mut [u8]| cipher.encrypt(Role::Frame, &[], Nonce([3; 24]), message);
        let mut message = text.to_vec();
        group.bench_function("aes-gcm/encrypt", |b| b.iter(|| encrypt(&mut message)));
        let seal = encrypt(&mut message);
        group.bench_function("aes-gcm/decrypt", |b| {
            b.iter_batched_ref(
                || message.clone(),
                |message| cipher.decrypt(Role::Frame, &[], &seal, message).expect("it is intact"),
                BatchSize::NumIterations(8),
            );
        });

        for method in [Compression::Lz4, Compression::Zstd] {
            let compress = || method.compress(black_box(text)).expect("text compresses");
            group.bench_function(format!("{method}/compress"), |b| b.iter(compress));
            let packed = compress();
            group.bench_function(format!("{method}/expand"), |b| {
                b.iter_batched(
                    || packed.clone(),
                    |packed| method.expand(packed, text.len()).expect("it is intact"),
                    BatchSize::NumIterations(8),
                );
            });
        }
    }
}
