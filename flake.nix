{
  description = "Traforetto: VMs that Nix builds, and NixOS modules for the services";

  # It has no inputs, so everything is built with your own nixpkgs.
  outputs = { self }: {
    lib = import ./deploy/nix/lib.nix;
    nixosModules.guest = import ./deploy/nix/guest.nix;
    nixosModules.default = import ./deploy/nix/services.nix;
  };
}
