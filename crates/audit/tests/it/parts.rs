//! Entries, segments, months and the ring.

use cartridge_audit::{Entry, Error, Month, Query, Ring, SEGMENT_BYTES_MAX, Value, Writer};

use crate::{entries, entry, write};

#[test]
fn details_survive_and_segments_stay_within_their_size() {
    let mut all = entries(40);
    for (number, entry) in all.iter_mut().enumerate() {
        let details = &mut entry.details;
        (details.target, details.address) = (b"/\xff".to_vec(), "192.0.2.1".into());
        details.before = [None, Some(Value::Digest([9; 32]))][number % 2].clone();
        details.after = Some(Value::Bytes(vec![7; number * 1500]));
        let mut bytes = Vec::new();
        entry.encode(&mut bytes);
        assert_eq!(Entry::decode(&mut &bytes[..]).as_ref(), Ok(&*entry));
    }
    let segments = write(&all, 100);
    assert!(segments.iter().all(|segment| segment.to_bytes().len() <= SEGMENT_BYTES_MAX));
    let read = segments.iter().flat_map(|segment| segment.select(&Query::new()).unwrap());
    assert!(read.eq((0..).zip(all)));

    let mut huge = entry(0);
    huge.name = vec![0; 70_000];
    assert!(matches!(Writer::default().push(&huge, &mut Vec::new()), Err(Error::TooLarge { .. })));
}

#[test]
fn time_never_goes_backwards_and_a_segment_ends_with_its_month() {
    let march = "2024-03".parse::<Month>().unwrap().start_micros();
    let mut all = entries(4);
    for (entry, time) in all.iter_mut().zip([march - 1, march - 9, march, 0]) {
        entry.time_micros = time;
    }
    let times = |segment: &cartridge_audit::Segment| -> Vec<_> {
        segment.select(&Query::new()).unwrap().iter().map(|(_, entry)| entry.time_micros).collect()
    };
    assert_eq!(write(&all, 9).iter().map(times).collect::<Vec<_>>(), [[march - 1; 2], [march; 2]]);
}

#[test]
fn months_follow_the_calendar() {
    let mut month: Month = "1600-01".parse().unwrap();
    for year in 1600..2500 {
        let leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
        for (number, days) in
            (1..).zip([31, 28 + i64::from(leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
        {
            let (start, end) = (month.start_micros(), month.next().start_micros());
            assert_eq!(month.to_string(), format!("{year}-{number:02}"));
            assert_eq!(
                (end - start, Month::of(start), Month::of(end - 1)),
                (days * 86_400_000_000, month, month)
            );
            month = month.next();
        }
    }
    assert_eq!(Month::of(0).to_string(), "1970-01");
    assert!(Month::of(i64::MIN) < Month::of(i64::MAX).next());
    assert!(
        ["2024-13", "2024", "24-01", "2024-01-01"]
            .iter()
            .all(|text| text.parse::<Month>().is_err())
    );
}

#[test]
fn a_path_covers_what_is_below_it_and_not_its_neighbours() {
    let matches = |path: &str| Query::new().path(path).matches(0, &entry(10));
    assert!(["/", "", "d1", "/d1/", "./x/../d1//10"].into_iter().all(matches));
    assert!(!["d", "d1/1", "d1/10/x"].into_iter().any(matches));
}

#[test]
fn a_small_ring_drops_nothing_and_keeps_each_producers_order() {
    let (ring, mut taken) = (&Ring::new(8), Vec::new());
    std::thread::scope(|scope| {
        for producer in 0..4 {
            scope.spawn(move || (0..20_000).for_each(|number| ring.push((producer, number))));
        }
        while taken.len() < 80_000 {
            ring.put_back(ring.take());
            taken.extend(ring.take());
        }
    });
    assert!(ring.is_empty());
    for producer in 0..4 {
        assert!(taken.iter().filter(|item| item.0 == producer).map(|item| item.1).eq(0..20_000));
    }
}
