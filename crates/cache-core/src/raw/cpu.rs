//! A few processor instructions that safe Rust does not offer.

/// Marks its branch as unlikely, as `std::hint::cold_path` does from Rust 1.95.
#[cold]
#[inline]
pub(crate) fn cold_path() {}

/// Starts loading the cache line at `address`, which need not be valid, without waiting for it.
#[inline(always)]
pub(crate) fn prefetch(address: usize) {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2", not(cache_stack_portable)))]
    // SAFETY: see "Processor instructions" in the `raw` module.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(std::ptr::without_provenance(address));
    }
    #[cfg(not(all(target_arch = "x86_64", target_feature = "sse2", not(cache_stack_portable))))]
    let _ = address;
}

/// Starts loading the heap memory that `owner` points to, if it is an `Arc`, a `Box`, a `String`, a
/// `Vec` or another type of up to three words with a destructor.
///
/// It takes the largest word for the pointer, since lengths are smaller than addresses. A wrong
/// guess costs only time.
#[inline(always)]
pub(crate) fn prefetch_pointee<T>(owner: &T) {
    #[cfg(all(
        target_arch = "x86_64",
        target_pointer_width = "64",
        not(miri),
        not(cache_stack_portable)
    ))]
    if std::mem::needs_drop::<T>() && align_of::<T>() == 8 && matches!(size_of::<T>(), 8..=24) {
        // SAFETY: see "Processor instructions" in the `raw` module. With an alignment of 8 the size is
        // one, two or three words, and no offset is beyond that of the last.
        unsafe {
            std::arch::asm!(
                "mov {word}, [{owner}]",
                ".if {last} >= 8",
                "cmp {word}, [{owner} + 8]",
                "cmovb {word}, [{owner} + 8]",
                ".endif",
                ".if {last} >= 16",
                "cmp {word}, [{owner} + 16]",
                "cmovb {word}, [{owner} + 16]",
                ".endif",
                "prefetcht0 [{word}]",
                // An allocator's header is often just before the block.
                "prefetcht0 [{word} - 8]",
                owner = in(reg) std::ptr::from_ref(owner),
                last = const size_of::<T>().saturating_sub(8),
                word = out(reg) _,
                options(readonly, nostack),
            );
        }
    }
    let _ = owner;
}

/// A mask whose bit `i` is set if `bytes[i] == wanted[i % 4]`.
#[inline(always)]
pub(crate) fn matching_bytes(bytes: &[u8; 16], wanted: [u8; 4]) -> u32 {
    #[cfg(all(target_arch = "x86_64", target_feature = "sse2", not(cache_stack_portable)))]
    // SAFETY: see "Processor instructions" in the `raw` module. The load reads the 16 bytes of
    // the array, and needs no alignment.
    unsafe {
        use std::arch::x86_64::{
            _mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi32,
        };
        let bytes = _mm_loadu_si128(bytes.as_ptr().cast());
        let wanted = _mm_set1_epi32(i32::from_le_bytes(wanted));
        _mm_movemask_epi8(_mm_cmpeq_epi8(bytes, wanted)) as u32
    }
    #[cfg(not(all(target_arch = "x86_64", target_feature = "sse2", not(cache_stack_portable))))]
    matching_bytes_portably(bytes, wanted)
}

/// Compares eight bytes at a time, in ordinary registers.
#[cfg(any(
    test,
    not(all(target_arch = "x86_64", target_feature = "sse2", not(cache_stack_portable)))
))]
#[inline(always)]
fn matching_bytes_portably(bytes: &[u8; 16], wanted: [u8; 4]) -> u32 {
    const LOW_BITS: u64 = u64::from_le_bytes([0x7f; 8]);
    /// Multiplying by this moves the lowest bit of each byte into the highest byte.
    const GATHER: u64 = 0x0102_0408_1020_4080;
    let mask_of = |word: u64| {
        let difference = word ^ (u64::from(u32::from_le_bytes(wanted)) * (1 << 32 | 1));
        let zero_bytes = !(((difference & LOW_BITS) + LOW_BITS) | difference | LOW_BITS);
        ((zero_bytes >> 7).wrapping_mul(GATHER) >> 56) as u32
    };
    let bytes = u128::from_le_bytes(*bytes);
    mask_of(bytes as u64) | mask_of((bytes >> 64) as u64) << 8
}

#[test]
fn both_ways_of_matching_find_exactly_the_equal_bytes() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut byte = || [0, 1, 0x7f, 0x80, 0x81, 0xff][rng.usize(..6)];
    for _ in 0..10_000 {
        let (bytes, wanted): ([u8; 16], _) = (std::array::from_fn(|_| byte()), byte());
        let expected = (0..16).map(|at| u32::from(bytes[at] == wanted) << at).sum::<u32>();
        assert_eq!(matching_bytes(&bytes, [wanted; 4]), expected);
        assert_eq!(matching_bytes_portably(&bytes, [wanted; 4]), expected);
    }
}
