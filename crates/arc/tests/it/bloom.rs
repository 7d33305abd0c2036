//! The Bloom filter's error rates and size.

use cartridge_arc::Bloom;

#[test]
fn no_key_is_denied_and_about_one_absent_key_in_a_hundred_passes() {
    let styles: [fn(u32) -> Vec<u8>; 2] =
        [|n| n.to_be_bytes().into(), |n| format!("notes/{}/entry-{n}.md", n % 100).into()];
    for key in styles {
        let mut bloom = Bloom::with_capacity(100_000);
        (0..100_000).for_each(|n| bloom.insert(&key(n)));
        assert!((0..100_000).all(|n| bloom.may_contain(&key(n))));
        let passed = (100_000..200_000).filter(|&n| bloom.may_contain(&key(n))).count();
        assert!((700..1250).contains(&passed), "{passed}");
    }
}

#[test]
fn a_key_costs_ten_bits() {
    assert_eq!(Bloom::with_capacity(51_200).memory_bytes(), 64_000);
}

#[test]
fn a_filter_sized_for_nothing_still_works() {
    let mut bloom = Bloom::with_capacity(0);
    assert!(!bloom.may_contain(b""));
    bloom.insert(b"");
    assert!(bloom.may_contain(b""));
}
