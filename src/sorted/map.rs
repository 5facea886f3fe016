//! The map.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::ops::{Bound, Index, RangeBounds};
use std::{fmt, hint, iter, slice, vec};

/// An insertion moves at most this many entries.
const LONGEST_CHUNK: usize = 64;

#[derive(Clone)]
pub struct SortedMap<K, V> {
    /// None is empty, and the keys ascend through all of them.
    chunks: Vec<Vec<(K, V)>>,
    len: usize,
}

/// Where an entry is, or would be.
#[derive(Clone, Copy)]
struct Place {
    chunk: usize,
    offset: usize,
}

impl Place {
    /// For a place in a full chunk: how many entries stay in that, and where the place then is.
    ///
    /// A line-up's groups tend to come in ascending order, which would leave every chunk half empty. Only the last is
    /// left full, since keys that descend behind any other would each get a chunk of their own.
    fn split(self, chunk_count: usize) -> (usize, Self) {
        let is_past_all = self.chunk + 1 == chunk_count && self.offset == LONGEST_CHUNK;
        let kept = if is_past_all { LONGEST_CHUNK } else { LONGEST_CHUNK / 2 };
        let place = match self.offset.checked_sub(kept) {
            Some(offset) => Self {
                chunk: self.chunk + 1,
                offset,
            },
            None => self,
        };
        (kept, place)
    }
}

impl<K, V> SortedMap<K, V> {
    pub const fn new() -> Self {
        Self {
            chunks: Vec::new(),
            len: 0,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn clear(&mut self) {
        *self = Self::new();
    }

    pub fn iter(&self) -> Iter<'_, K, V> {
        Iter {
            entries: [].iter(),
            chunks: self.chunks.iter(),
        }
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = (&K, &mut V)> {
        self.chunks.iter_mut().flatten().map(|(key, value)| (&*key, value))
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> + Clone {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> + Clone {
        self.iter().map(|(_, value)| value)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut V> {
        self.iter_mut().map(|(_, value)| value)
    }

    pub fn into_keys(self) -> impl Iterator<Item = K> {
        self.into_iter().map(|(key, _)| key)
    }

    pub fn into_values(self) -> impl Iterator<Item = V> {
        self.into_iter().map(|(_, value)| value)
    }

    pub fn pop_first(&mut self) -> Option<(K, V)> {
        if self.is_empty() {
            return None;
        }
        Some(self.remove_at(Place { chunk: 0, offset: 0 }))
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&K, &mut V) -> bool) {
        for chunk in &mut self.chunks {
            chunk.retain_mut(|(key, value)| keep(key, value));
        }
        self.tidy();
    }

    /// Returns what it has removed.
    pub fn remove_if(&mut self, mut is_unwanted: impl FnMut(&K, &V) -> bool) -> Vec<(K, V)> {
        let mut removed = Vec::new();
        for chunk in &mut self.chunks {
            removed.extend(chunk.extract_if(.., |(key, value)| is_unwanted(key, value)));
        }
        self.tidy();
        removed
    }

    /// After entries have been taken out of the chunks.
    fn tidy(&mut self) {
        self.chunks.retain(|chunk| !chunk.is_empty());
        self.len = 0;
        for chunk in &mut self.chunks {
            release_room(chunk);
            self.len += chunk.len();
        }
    }

    fn value_at(&mut self, place: Place) -> &mut V {
        &mut self.chunks[place.chunk][place.offset].1
    }

    /// Returns where the entry has come to lie.
    fn insert_at(&mut self, mut place: Place, entry: (K, V)) -> Place {
        if self.chunks.is_empty() {
            self.chunks = vec![Vec::with_capacity(1)];
        } else if self.chunks[place.chunk].len() == LONGEST_CHUNK {
            let chunk = place.chunk;
            let kept;
            (kept, place) = place.split(self.chunks.len());
            let upper_part = self.chunks[chunk].split_off(kept);
            self.chunks.insert(chunk + 1, upper_part);
        }
        self.chunks[place.chunk].insert(place.offset, entry);
        self.len += 1;
        place
    }

    fn remove_at(&mut self, place: Place) -> (K, V) {
        let chunk = &mut self.chunks[place.chunk];
        let entry = chunk.remove(place.offset);
        release_room(chunk);
        if chunk.is_empty() {
            self.chunks.remove(place.chunk);
        }
        self.len -= 1;
        entry
    }
}

/// Chunks are never merged, so one that has thinned out must not keep its size.
fn release_room<T>(chunk: &mut Vec<T>) {
    if chunk.len() < chunk.capacity() / 4 {
        chunk.shrink_to_fit();
    }
}

/// A binary search that branches, so that the processor fetches the next key while it waits for this one. That of a
/// slice avoids branches, and is much slower on a map that does not fit the cache.
fn bisect(len: usize, compare_at: &dyn Fn(usize) -> Ordering) -> Result<usize, usize> {
    let mut low = 0;
    let mut high = len;
    while low < high {
        let middle = low.midpoint(high);
        match compare_at(middle) {
            // Keeps the compiler from making this a conditional move.
            Ordering::Less => low = hint::black_box(middle + 1),
            Ordering::Equal => return Ok(middle),
            Ordering::Greater => high = middle,
        }
    }
    Err(low)
}

impl<K: Ord, V> SortedMap<K, V> {
    /// As a slice's binary search: the key's place, or else where it belongs.
    fn find<Q: Ord + ?Sized>(&self, key: &Q) -> Result<Place, Place>
    where
        K: Borrow<Q>,
    {
        let chunk = match bisect(self.chunks.len(), &|chunk| self.chunks[chunk][0].0.borrow().cmp(key)) {
            Ok(chunk) => return Ok(Place { chunk, offset: 0 }),
            Err(0) => return Err(Place { chunk: 0, offset: 0 }),
            Err(next_chunk) => next_chunk - 1,
        };
        let entries = &self.chunks[chunk];
        match bisect(entries.len(), &|offset| entries[offset].0.borrow().cmp(key)) {
            Ok(offset) => Ok(Place { chunk, offset }),
            Err(offset) => Err(Place { chunk, offset }),
        }
    }

    pub fn contains_key<Q: Ord + ?Sized>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
    {
        self.find(key).is_ok()
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let place = self.find(key).ok()?;
        Some(&self.chunks[place.chunk][place.offset].1)
    }

    pub fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let place = self.find(key).ok()?;
        Some(self.value_at(place))
    }

    pub fn insert(&mut self, key: K, value: V) -> Option<V> {
        match self.find(&key) {
            Ok(place) => Some(std::mem::replace(self.value_at(place), value)),
            Err(place) => {
                self.insert_at(place, (key, value));
                None
            }
        }
    }

    pub fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let place = self.find(key).ok()?;
        Some(self.remove_at(place).1)
    }

    pub fn entry(&mut self, key: K) -> Entry<'_, K, V> {
        Entry { map: self, key }
    }

    pub fn range(&self, range: impl RangeBounds<K>) -> impl Iterator<Item = (&K, &V)> {
        let from_start = match range.start_bound() {
            Bound::Unbounded => self.iter(),
            Bound::Included(key) => self.iter_from(key, 0),
            Bound::Excluded(key) => self.iter_from(key, 1),
        };
        from_start.take_while(move |(key, _)| (Bound::Unbounded, range.end_bound()).contains(key))
    }

    /// The entries with smaller keys, the nearest first.
    pub fn before(&self, key: &K) -> impl Iterator<Item = (&K, &V)> {
        let (Ok(place) | Err(place)) = self.find(key);
        let (earlier, rest) = self.chunks.split_at(place.chunk);
        let nearest = rest.first().map_or(&[][..], |chunk| &chunk[..place.offset]);
        let ascending = earlier.iter().flatten().chain(nearest);
        ascending.rev().map(|(key, value)| (key, value))
    }

    /// Skips `skipped_if_there` entries if the key is there.
    fn iter_from(&self, key: &K, skipped_if_there: usize) -> Iter<'_, K, V> {
        let (chunk, offset) = match self.find(key) {
            Ok(place) => (place.chunk, place.offset + skipped_if_there),
            Err(place) => (place.chunk, place.offset),
        };
        let mut chunks = self.chunks[chunk..].iter();
        let entries = chunks.next().map_or(&[][..], |first| &first[offset..]).iter();
        Iter { entries, chunks }
    }
}

pub struct Entry<'a, K, V> {
    map: &'a mut SortedMap<K, V>,
    key: K,
}

impl<'a, K: Ord, V> Entry<'a, K, V> {
    pub fn or_insert_with(self, make: impl FnOnce() -> V) -> &'a mut V {
        let place = match self.map.find(&self.key) {
            Ok(place) => place,
            Err(place) => self.map.insert_at(place, (self.key, make())),
        };
        self.map.value_at(place)
    }

    pub fn or_insert(self, value: V) -> &'a mut V {
        self.or_insert_with(|| value)
    }

    pub fn or_default(self) -> &'a mut V
    where
        V: Default,
    {
        self.or_insert_with(V::default)
    }
}

pub struct Iter<'a, K, V> {
    /// What is left of one chunk, and the chunks after it.
    entries: slice::Iter<'a, (K, V)>,
    chunks: slice::Iter<'a, Vec<(K, V)>>,
}

impl<K, V> Clone for Iter<'_, K, V> {
    fn clone(&self) -> Self {
        Self {
            entries: self.entries.clone(),
            chunks: self.chunks.clone(),
        }
    }
}

impl<'a, K, V> Iterator for Iter<'a, K, V> {
    type Item = (&'a K, &'a V);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some((key, value)) = self.entries.next() {
                return Some((key, value));
            }
            self.entries = self.chunks.next()?.iter();
        }
    }
}

impl<'a, K, V> IntoIterator for &'a SortedMap<K, V> {
    type Item = (&'a K, &'a V);
    type IntoIter = Iter<'a, K, V>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

impl<K, V> IntoIterator for SortedMap<K, V> {
    type Item = (K, V);
    type IntoIter = iter::Flatten<vec::IntoIter<Vec<(K, V)>>>;

    fn into_iter(self) -> Self::IntoIter {
        self.chunks.into_iter().flatten()
    }
}

impl<K: Ord, V> Extend<(K, V)> for SortedMap<K, V> {
    fn extend<I: IntoIterator<Item = (K, V)>>(&mut self, entries: I) {
        for (key, value) in entries {
            self.insert(key, value);
        }
    }
}

impl<K: Ord, V> FromIterator<(K, V)> for SortedMap<K, V> {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(entries: I) -> Self {
        let mut map = Self::new();
        map.extend(entries);
        map
    }
}

impl<K: Ord, V> Index<&K> for SortedMap<K, V> {
    type Output = V;

    fn index(&self, key: &K) -> &V {
        self.get(key).expect("the key is in the map")
    }
}

impl<K, V> Default for SortedMap<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

/// Equal maps may be cut into other chunks.
impl<K: PartialEq, V: PartialEq> PartialEq for SortedMap<K, V> {
    fn eq(&self, other: &Self) -> bool {
        self.len == other.len && self.iter().eq(other)
    }
}

impl<K: Eq, V: Eq> Eq for SortedMap<K, V> {}

impl<K: fmt::Debug, V: fmt::Debug> fmt::Debug for SortedMap<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_map().entries(self).finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunks_after(keys: impl Iterator<Item = usize>) -> usize {
        let map: SortedMap<_, _> = keys.map(|key| (key, ())).collect();
        assert!(map.keys().copied().eq(0..map.len()));
        map.chunks.len()
    }

    #[test]
    fn ascending_keys_fill_their_chunks_and_descending_ones_half_of_each() {
        const KEYS: usize = 100 * LONGEST_CHUNK;
        assert_eq!(chunks_after(0..KEYS), 100);
        assert!(chunks_after((0..KEYS).rev()) <= 200);
        assert!(chunks_after((0..LONGEST_CHUNK).chain((LONGEST_CHUNK..KEYS).rev())) <= 200);
    }
}
