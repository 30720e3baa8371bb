//! The ids of many requests at once.
//!
//! The feature `lanes` hashes small requests side by side, which is faster and gives the same ids.
//! It needs one exact version of `blake3`, so it is a program's choice and never a library's.

use crate::RequestId;

/// Calls `each` with every input and its BLAKE3 hash, in order, while the input is in the cache.
pub(crate) fn for_each_id<'a, E>(
    inputs: &[&'a [u8]],
    mut each: impl FnMut(&'a [u8], RequestId) -> Result<(), E>,
) -> Result<(), E> {
    #[cfg(feature = "lanes")]
    return alea_lanes::for_each_hash(inputs, |input, hash| each(input, RequestId(hash)));
    #[cfg(not(feature = "lanes"))]
    (inputs.iter()).try_for_each(|input| each(input, RequestId(blake3::hash(input).into())))
}
