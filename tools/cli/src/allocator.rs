//! The program's memory allocator.

use libmimalloc_sys::{mi_option_set_default, mi_option_t};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// `mi_option_purge_delay`, which the bindings do not name.
const PURGE_DELAY: mi_option_t = 15;
const PURGE_DELAY_MS: std::ffi::c_long = 30_000;

/// Left alone, mimalloc gives freed memory back every second. Batch buffers then have to be faulted
/// in again, and lose their huge pages, without which a direct write has 512 times the segments.
/// `MIMALLOC_PURGE_DELAY` in the environment still overrides this.
pub fn keep_freed_memory() {
    // SAFETY: it sets one integer, and `main` calls it before there is a second thread.
    unsafe { mi_option_set_default(PURGE_DELAY, PURGE_DELAY_MS) };
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_option_is_the_one_that_defaults_to_a_second() {
        // SAFETY: it reads one integer, which no test sets.
        let delay = unsafe { libmimalloc_sys::mi_option_get(super::PURGE_DELAY) };
        assert_eq!(delay, 1000);
    }

    #[test]
    fn large_batches_start_on_a_page_so_that_the_log_need_not_copy_them() {
        for bytes in [(1 << 20) + 20, 4_150_000] {
            let buffer = alea_wire::BatchBuffer::with_capacity(bytes);
            assert!(buffer.as_ptr().addr().is_multiple_of(alea_log::PAGE_BYTES));
        }
    }
}
