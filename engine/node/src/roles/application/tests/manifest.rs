use super::super::manifest::{self, CHUNK_BYTES, Checked};
use super::{CHUNK, directory, state, store};
use alea_wire::transfer::{PAGE_CHUNKS, Page};

#[test]
fn the_manifest_leads_to_the_plain_hash_that_is_offered() {
    let (_scratch, directory) = directory();
    let page = PAGE_CHUNKS as usize * CHUNK;
    for length in [
        0,
        1,
        CHUNK,
        CHUNK + 1,
        3 * CHUNK,
        11 * CHUNK - 5,
        page + CHUNK + 1,
    ] {
        let bytes = state(length);
        let hash = blake3::hash(&bytes);
        let stored = store(&directory, 1, bytes);
        let offer = stored.offer;
        assert_eq!((offer.bytes, offer.digest.0), (length as u64, hash.into()));
        for number in (0..manifest::pages(offer)).filter(|_| length > CHUNK) {
            let page = Checked::new(offer, stored.page(number).unwrap().unwrap()).unwrap();
            for chunk in manifest::chunks_of(offer, number) {
                let bytes = stored.chunk(chunk * CHUNK_BYTES).unwrap().unwrap();
                assert!(page.confirms(chunk, &bytes));
            }
            let mut false_page = stored.page(number).unwrap().unwrap();
            false_page.chunks[0][0] ^= 1;
            assert!(Checked::new(offer, false_page.clone()).is_none());
            false_page.pages[number as usize] = manifest::parent(&false_page.chunks);
            assert!(Checked::new(offer, false_page).is_none());
        }
        assert_eq!(stored.page(u64::MAX).unwrap(), None);
        assert_eq!(stored.chunk(u64::MAX).unwrap(), None);
    }
}

#[test]
fn a_page_or_chunk_of_another_shape_or_place_is_refused() {
    let (_scratch, directory) = directory();
    let bytes = state(4 * CHUNK);
    let stored = store(&directory, 1, bytes.clone());
    let page = stored.page(0).unwrap().unwrap();
    let changes: [fn(&mut Page); 5] = [
        |page| page.chunks.clear(),
        |page| page.pages.clear(),
        |page| page.number = u64::MAX,
        |page| page.pages.push([0; 32]),
        // The next level of the tree leads to the same hash.
        |page| page.chunks = page.chunks.chunks(2).map(manifest::parent).collect(),
    ];
    for change in changes {
        let mut changed = page.clone();
        change(&mut changed);
        assert!(Checked::new(stored.offer, changed).is_none());
    }
    let page = Checked::new(stored.offer, page).unwrap();
    let second = &bytes[CHUNK..2 * CHUNK];
    assert!(page.confirms(1, second));
    assert!(
        [0, 2, 4, u64::MAX]
            .iter()
            .all(|&at| !page.confirms(at, second))
    );
    assert!(
        [&[], &second[1..], &bytes[CHUNK..]]
            .iter()
            .all(|it| !page.confirms(1, it))
    );
}
