use super::super::manifest::parent;
use super::*;
use alea_wire::transfer::Page;

#[test]
fn the_manifest_leads_to_the_plain_hash_that_is_offered() {
    let lengths = [0, 1, CHUNK, CHUNK + 1, 3 * CHUNK, 4 * CHUNK, 11 * CHUNK - 5];
    for (length, page_chunks) in lengths.into_iter().flat_map(|it| [(it, 1), (it, 4)]) {
        let limits = Limits {
            page_chunks,
            pages_max: 11,
            ..limits()
        };
        let source = Source::new(limits, 1, state(length));
        let (offer, hash) = (source.offer, blake3::hash(&source.bytes));
        assert_eq!((offer.bytes, offer.digest.0), (length as u64, hash.into()));
        for number in (0..limits.pages(offer)).filter(|_| length > CHUNK) {
            let mut page = source.page(number);
            assert!(limits.is_page(offer, &page));
            for (chunk, &node) in limits.chunks_of(offer, number).zip(&page.chunks) {
                assert!(limits.is_chunk(offer, chunk, node, source.chunk(chunk)));
            }
            page.chunks[0][0] ^= 1;
            assert!(!limits.is_page(offer, &page));
            page.pages[number as usize] = parent(&page.chunks);
            assert!(!limits.is_page(offer, &page));
        }
    }
}

#[test]
fn a_page_or_chunk_of_another_shape_or_place_is_refused() {
    let source = Source::new(limits(), 1, state(4 * CHUNK));
    let changes: [fn(&mut Page); 4] = [
        |page| page.chunks.clear(),
        |page| page.pages.clear(),
        |page| page.pages.push([0; 32]),
        // The next level of the tree leads to the same hash.
        |page| page.chunks = page.chunks.chunks(2).map(parent).collect(),
    ];
    for change in changes {
        let mut page = source.page(0);
        change(&mut page);
        assert!(!limits().is_page(source.offer, &page));
    }
    let is_chunk = |at, bytes| limits().is_chunk(source.offer, at, source.nodes[1], bytes);
    let second = source.chunk(1);
    assert_eq!(
        [0, 1, 2].map(|at| is_chunk(at, second)),
        [false, true, false]
    );
    for bytes in [&[], &second[1..], &source.bytes[CHUNK..]] {
        assert!(!is_chunk(1, bytes));
    }
}

#[test]
fn a_snapshot_ends_at_the_last_page() {
    let mut manifest = Manifest::new(limits(), 1);
    let taken = (0..1000).map_while(|_| manifest.push(&[0; CHUNK]));
    assert_eq!(taken.count(), 4 * 64);
}
