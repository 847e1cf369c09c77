//! A faster binary search, for long sorted lists that are searched at random.

use alloc::boxed::Box;
use alloc::vec::Vec;

/// An index that speeds up searches of a sorted list. It splits the key space into buckets of
/// `1 << shift` keys, with about one item in each. A search looks up its key's bucket and then
/// examines only that bucket's items, so it takes two cache misses however long the list is. Uses up
/// to 4 bytes per item.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Buckets {
    /// For each bucket, the number of list items in all earlier buckets.
    counts: Box<[u32]>,
    shift: u32,
}

impl Buckets {
    pub fn new<T>(items: &[T], key_of: impl Fn(&T) -> u64) -> Self {
        let highest = items.last().map_or(0, &key_of);
        let shift = (0..63).find(|shift| highest >> shift < items.len() as u64).unwrap_or(63);
        let mut counts = Vec::with_capacity(items.len());
        for (item, index) in items.iter().zip(0..=u32::MAX) {
            counts.resize((key_of(item) >> shift) as usize + 1, index);
        }
        Self { counts: counts.into(), shift }
    }

    /// Counts the `items` whose key is at most `key`. `items` must be the list that the buckets
    /// were built from.
    #[inline(always)]
    pub fn count_up_to<T>(&self, items: &[T], key_of: impl Fn(&T) -> u64, key: u64) -> usize {
        let bucket = usize::try_from(key >> self.shift).unwrap_or(usize::MAX);
        let Some(&first) = self.counts.get(bucket) else { return items.len() };
        let end = self.counts.get(bucket + 1).map_or(items.len(), |&end| end as usize);
        first as usize + items[first as usize..end].partition_point(|item| key_of(item) <= key)
    }
}
