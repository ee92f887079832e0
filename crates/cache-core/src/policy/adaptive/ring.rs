//! The FIFO queue behind both the window and main.
//!
//! It is not a `VecDeque` because that does not inline its push, which every insert calls.

use crate::raw::prefetch;

/// A cell's *position* is the number of cells that have been in front of it. Positions wrap, and
/// a cell keeps its own while others come and go.
#[derive(Default)]
pub(super) struct Ring<T> {
    /// The queue starts at `head`, and goes on at the start of the slice when it reaches the end.
    cells: Box<[T]>,
    head: u32,
    len: u32,
    /// The position of the cell at `head`.
    front: u32,
}

impl<T: Copy + Default> Ring<T> {
    #[inline(always)]
    pub(super) fn len(&self) -> u32 {
        self.len
    }

    #[inline(always)]
    fn index(&self, behind: u32) -> usize {
        let index = (self.head + behind) as usize;
        index.min(index.wrapping_sub(self.cells.len()))
    }

    /// The cell that is `behind` places from the front.
    #[inline(always)]
    pub(super) fn get(&self, behind: u32) -> Option<T> {
        (behind < self.len).then(|| self.cells[self.index(behind)])
    }

    #[inline(always)]
    pub(super) fn first(&self) -> Option<T> {
        (self.len > 0).then(|| self.cells[self.head as usize])
    }

    /// The position must be in the queue.
    pub(super) fn at(&mut self, position: u32) -> &mut T {
        &mut self.cells[self.index(position.wrapping_sub(self.front))]
    }

    /// Returns the cell's position.
    #[inline(always)]
    pub(super) fn push_back(&mut self, cell: T) -> u32 {
        if self.len as usize == self.cells.len() {
            self.reallocate();
        }
        self.cells[self.index(self.len)] = cell;
        self.len += 1;
        self.front.wrapping_add(self.len - 1)
    }

    /// Leaves room for a quarter more. Doubling would waste a third of the memory, on average.
    #[cold]
    fn reallocate(&mut self) {
        let (mut cells, capacity) =
            (std::mem::take(&mut self.cells).into_vec(), self.len as usize * 5 / 4 + 4);
        cells.rotate_left(self.head as usize);
        cells.reserve_exact(capacity.saturating_sub(cells.len()));
        cells.resize(capacity, T::default());
        (self.cells, self.head) = (cells.into(), 0);
    }

    pub(super) fn pop_back(&mut self) -> Option<T> {
        self.len = self.len.checked_sub(1)?;
        Some(self.cells[self.index(self.len)])
    }

    /// The queue must not be empty.
    #[inline(always)]
    pub(super) fn pop_front(&mut self) {
        self.head = self.index(1) as u32;
        // The processor's own prefetching does not follow this many slow streams.
        prefetch(self.cells.as_ptr().wrapping_add(self.head as usize).addr().wrapping_add(128));
        self.len -= 1;
        self.front = self.front.wrapping_add(1);
    }

    /// Removes the cell at `position`. Unless that is the front, the front cell takes its place so
    /// that no gap is left, and is returned.
    pub(super) fn remove(&mut self, position: u32) -> Option<T> {
        let moved = self.first().filter(|_| position != self.front);
        if let Some(cell) = moved {
            *self.at(position) = cell;
        }
        self.pop_front();
        moved
    }

    /// Frees spare memory, if most of it is spare.
    pub(super) fn trim(&mut self) {
        if self.cells.len() > 2 * self.len as usize + 16 {
            self.reallocate();
        }
    }
}

#[test]
fn a_cell_keeps_its_position_even_when_positions_wrap() {
    let mut ring = Ring { front: u32::MAX - 1, ..Ring::default() };
    let positions = ['a', 'b', 'c', 'd'].map(|cell| ring.push_back(cell));
    assert_eq!(ring.remove(positions[0]), None);
    assert_eq!(ring.remove(positions[3]), Some('b'));
    assert_eq!((*ring.at(positions[2]), *ring.at(positions[3]), ring.len()), ('c', 'b', 2));
}

#[test]
fn it_keeps_the_order_of_a_deque_as_it_grows_and_shrinks() {
    let (mut queue, mut deque) = (Ring::default(), std::collections::VecDeque::new());
    let mut rng = fastrand::Rng::with_seed(1);
    for step in 0..20_000 {
        if deque.is_empty() || rng.u8(..10) < [7, 3][step / 1_000 % 2] {
            queue.push_back(step);
            deque.push_back(step);
        } else if rng.u8(..4) == 0 {
            assert_eq!(queue.pop_back(), deque.pop_back());
        } else {
            assert_eq!(queue.first(), deque.pop_front());
            queue.pop_front();
            queue.trim();
        }
        let behind = rng.u32(..=queue.len());
        assert_eq!(queue.get(behind), deque.get(behind as usize).copied());
    }
}
