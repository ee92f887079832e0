//! The FIFO queue behind both the window and main.

use std::collections::VecDeque;

/// A cell's *position* is the number of cells that have been in front of it. Positions wrap, and
/// a cell keeps its own while others come and go.
#[derive(Default)]
pub(super) struct Ring<T> {
    cells: VecDeque<T>,
    front: u32,
}

impl<T: Copy> Ring<T> {
    #[inline(always)]
    pub(super) fn len(&self) -> u32 {
        self.cells.len() as u32
    }

    /// The cell that is `behind` places from the front.
    #[inline(always)]
    pub(super) fn get(&self, behind: usize) -> Option<T> {
        self.cells.get(behind).copied()
    }

    /// The position must be in the queue.
    pub(super) fn at(&mut self, position: u32) -> &mut T {
        &mut self.cells[position.wrapping_sub(self.front) as usize]
    }

    /// Returns the cell's position.
    #[inline(always)]
    pub(super) fn push_back(&mut self, cell: T) -> u32 {
        let position = self.front.wrapping_add(self.len());
        if self.cells.len() == self.cells.capacity() {
            self.grow();
        }
        self.cells.push_back(cell);
        position
    }

    /// Doubling would waste a third of the memory, on average.
    #[cold]
    fn grow(&mut self) {
        self.cells.reserve_exact(self.cells.len() / 4 + 4);
    }

    pub(super) fn pop_back(&mut self) -> Option<T> {
        self.cells.pop_back()
    }

    /// The queue must not be empty.
    #[inline(always)]
    pub(super) fn pop_front(&mut self) {
        self.cells.pop_front();
        self.front = self.front.wrapping_add(1);
    }

    /// Removes the cell at `position`. Unless that is the front, the front cell takes its place so
    /// that no gap is left, and is returned.
    pub(super) fn remove(&mut self, position: u32) -> Option<T> {
        let moved = self.get(0).filter(|_| position != self.front);
        if let Some(cell) = moved {
            *self.at(position) = cell;
        }
        self.pop_front();
        moved
    }

    /// Frees spare memory, if most of it is spare.
    pub(super) fn trim(&mut self) {
        if self.cells.capacity() > 2 * self.cells.len() + 16 {
            self.cells.shrink_to(self.cells.len() + self.cells.len() / 4);
        }
    }
}

#[test]
fn a_cell_keeps_its_position_even_when_positions_wrap() {
    let mut ring = Ring { cells: VecDeque::new(), front: u32::MAX - 1 };
    let positions = ['a', 'b', 'c', 'd'].map(|cell| ring.push_back(cell));
    assert_eq!(ring.remove(positions[0]), None);
    assert_eq!(ring.remove(positions[3]), Some('b'));
    assert_eq!((*ring.at(positions[2]), *ring.at(positions[3]), ring.len()), ('c', 'b', 2));
}
