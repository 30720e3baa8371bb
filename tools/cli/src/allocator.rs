//! The program's memory allocator.

use std::alloc::{GlobalAlloc, Layout};

use libmimalloc_sys::{mi_option_set_default, mi_option_t};
use mimalloc::MiMalloc;

#[global_allocator]
static ALLOCATOR: FewerClasses = FewerClasses;

/// mimalloc, with the sizes from 64 to 512 KiB rounded up to powers of two.
///
/// It has twelve size classes there, and most take 4 MiB at a time for each thread that uses them.
/// In huge pages all of that is resident, however little of it is filled.
struct FewerClasses;

fn rounded(size: usize) -> usize {
    if (64 << 10..512 << 10).contains(&size) {
        size.next_power_of_two()
    } else {
        size
    }
}

fn enlarged(layout: Layout) -> Layout {
    Layout::from_size_align(rounded(layout.size()), layout.align()).unwrap_or(layout)
}

// SAFETY: every call goes to mimalloc with the caller's alignment and no less than its size, and a
// block is resized and freed with the layout that it was given for.
unsafe impl GlobalAlloc for FewerClasses {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: see above.
        unsafe { MiMalloc.alloc(enlarged(layout)) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: see above.
        unsafe { MiMalloc.alloc_zeroed(enlarged(layout)) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: see above.
        unsafe { MiMalloc.realloc(block, enlarged(layout), rounded(size)) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: see above.
        unsafe { MiMalloc.dealloc(block, enlarged(layout)) }
    }
}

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
    fn a_buffer_keeps_its_bytes_as_it_grows_and_shrinks_through_the_rounded_sizes() {
        let mut buffer = Vec::new();
        let sizes = (1..12).chain((1..11).rev()).map(|step| step * 50_001);
        for size in sizes {
            buffer.truncate(size);
            buffer.reserve_exact(size - buffer.len());
            buffer.extend((buffer.len()..size).map(|at| (at % 251) as u8));
            buffer.shrink_to_fit();
            assert!(buffer.iter().copied().eq((0..251).cycle().take(size)));
            assert!(vec![0_u8; size].iter().all(|&byte| byte == 0));
        }
    }

    #[test]
    fn large_batches_start_on_a_page_so_that_the_log_need_not_copy_them() {
        for bytes in [(1 << 20) + 20, 4_150_000] {
            let buffer = alea_wire::BatchBuffer::with_capacity(bytes);
            assert!(buffer.as_ptr().addr().is_multiple_of(alea_log::PAGE_BYTES));
        }
    }
}
