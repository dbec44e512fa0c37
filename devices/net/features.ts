/** The network device's queues and feature bits. */

export const NETWORK_DEVICE_ID = 1;

export const RECEIVE = 0;
export const TRANSMIT = 1;
export const CONTROL = 2;

export const BASIC_FEATURES = {
  MAC: 5,
  MRG_RXBUF: 15,
  STATUS: 16,
  CTRL_VQ: 17,
  CTRL_RX: 18,
  CTRL_VLAN: 19,
  CTRL_RX_EXTRA: 20,
  GUEST_ANNOUNCE: 21,
  CTRL_MAC_ADDR: 23,
};

export const MTU_FEATURE = { MTU: 3 };

/** What the driver can take unfinished. It can turn these off and on while it runs. */
export const GUEST_OFFLOADS = { GUEST_CSUM: 1, GUEST_TSO4: 7, GUEST_TSO6: 8, GUEST_ECN: 9 };

export const OFFLOAD_FEATURES = {
  CSUM: 0,
  CTRL_GUEST_OFFLOADS: 2,
  ...GUEST_OFFLOADS,
  HOST_TSO4: 11,
  HOST_TSO6: 12,
  HOST_ECN: 13,
};

export const FEATURE_NEEDS = {
  GUEST_TSO4: ["GUEST_CSUM"],
  GUEST_TSO6: ["GUEST_CSUM"],
  GUEST_ECN: ["GUEST_TSO4", "GUEST_TSO6"],
  HOST_TSO4: ["CSUM"],
  HOST_TSO6: ["CSUM"],
  HOST_ECN: ["HOST_TSO4", "HOST_TSO6"],
  CTRL_RX: ["CTRL_VQ"],
  CTRL_VLAN: ["CTRL_VQ"],
  GUEST_ANNOUNCE: ["CTRL_VQ"],
  CTRL_MAC_ADDR: ["CTRL_VQ"],
};
